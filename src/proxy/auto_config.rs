//! The script by which browsers find the proxy.

use std::net::SocketAddr;

use http::{HeaderMap, header};

use crate::config::Config;
use crate::semantics::fields;
use crate::semantics::url::Url;

/// It goes by the host as it is written, since a lookup would hold up every request.
const LOCAL_NAMES: &str = r#"  if (/^[^.:]+$|\.(local|localhost|lan|internal|home\.arpa)$/.test(host) ||
      /^(127\.\d+|10\.\d+|192\.168|169\.254|172\.(1[6-9]|2\d|3[01]))\.\d+\.\d+$/.test(host)) {
    return "DIRECT";
  }
"#;

pub struct AutoConfig {
    /// Whether a browser goes around a proxy that does not answer.
    falls_back: bool,
    is_local_direct: bool,
}

impl AutoConfig {
    pub fn new(config: &Config) -> Self {
        Self {
            falls_back: config
                .server
                .pac_fallback
                .unwrap_or(!config.access.filters()),
            is_local_direct: config.server.pac_local_direct,
        }
    }

    /// `local` is the address that the client connected to.
    pub fn script(&self, request: &HeaderMap, local: SocketAddr) -> String {
        let exceptions = if self.is_local_direct {
            LOCAL_NAMES
        } else {
            ""
        };
        let fallback = if self.falls_back { "; DIRECT" } else { "" };
        let address = proxy_address(request, local);
        format!(
            "function FindProxyForURL(url, host) {{\n{exceptions}  return \"PROXY {address}{fallback}\";\n}}\n"
        )
    }
}

/// Names the proxy as the client did, which holds behind a port mapping too. WPAD asks on port 80,
/// which is not where to send proxy requests.
fn proxy_address(request: &HeaderMap, local: SocketAddr) -> String {
    let named =
        fields::text(request, &header::HOST).and_then(|host| Url::from_parts("http", host, "/"));
    match named {
        Some(url) if url.port() == 80 => format!("{}:{}", url.authority(), local.port()),
        Some(url) => url.endpoint(),
        None => SocketAddr::new(local.ip().to_canonical(), local.port()).to_string(),
    }
}
