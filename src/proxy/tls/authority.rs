//! The certificate authority of interception, and the certificates that it signs for hosts.

use std::net::IpAddr;
use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, Instant, SystemTime};

use anyhow::{Context, anyhow, ensure};
use hashlink::LruCache;
use parking_lot::Mutex;
use rcgen::{
    BasicConstraints, CertificateParams, CidrSubnet, DistinguishedName, DnType, ExtendedKeyUsagePurpose,
    GeneralSubtree, IsCa, Issuer, KeyPair, KeyUsagePurpose, NameConstraints,
};
use ring::rand::SystemRandom;
use rustls::ServerConfig;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer, PrivatePkcs8KeyDer};
use rustls::sign::CertifiedKey;

use crate::config::read_text;
use crate::config::sections::Https;
use crate::config::values::Network;
use crate::private_file;
use crate::upstream::crypto;

const DAY: Duration = Duration::from_secs(24 * 3600);
const CA_DAYS: u32 = 3650;
const LEAF_DAYS: u32 = 30;
const LEAF_REUSE_DAYS: u32 = 7;
const MAX_LEAVES: usize = 1024;

pub struct Authority {
    pem: String,
    chain: Vec<CertificateDer<'static>>,
    issuer: Issuer<'static, KeyPair>,
    constraints: Vec<String>,
    /// One key serves every host, and dies with the process.
    leaf_key: KeyPair,
    leaves: Mutex<LruCache<String, (Arc<ServerConfig>, Instant)>>,
}

impl Authority {
    /// The operator's CA, or the one in the data directory, which is made if there are hosts to intercept.
    pub fn for_config(https: &Https, data_dir: Option<&Path>) -> anyhow::Result<Option<Self>> {
        if let (Some(certificate), Some(key)) = (&https.ca_cert, &https.ca_key) {
            return Self::load(certificate, key, https).context("https.ca_cert").map(Some);
        }
        let Some(folder) = data_dir.map(|data_dir| data_dir.join("ca")) else { return Ok(None) };
        let (certificate, key) = (folder.join("ca.pem"), folder.join("ca.key"));
        if !certificate.exists() {
            if https.intercept.is_empty() {
                return Ok(None);
            }
            let (certificate_pem, key_pem) = make_ca(&https.name_constraints)?;
            // The certificate comes last: a CA exists once that does.
            private_file::make_folder(&folder)
                .and_then(|()| private_file::write(&key, key_pem.as_bytes()))
                .and_then(|()| private_file::write(&certificate, certificate_pem.as_bytes()))
                .with_context(|| format!("cannot write the CA to {}", folder.display()))?;
            tracing::info!("made a CA, which clients must trust: {}", certificate.display());
        }
        match Self::load(&certificate, &key, https) {
            Err(_) if https.intercept.is_empty() => Ok(None),
            loaded => loaded.map(Some),
        }
    }

    fn load(certificate: &Path, key: &Path, https: &Https) -> anyhow::Result<Self> {
        let (shown, key_shown) = (certificate.display(), key.display());
        let chain: Result<Vec<_>, _> = CertificateDer::pem_slice_iter(read_text(certificate)?.as_bytes()).collect();
        let chain = chain
            .ok()
            .filter(|chain| !chain.is_empty())
            .with_context(|| format!("{shown} holds no PEM certificate"))?;
        let key_der = PrivatePkcs8KeyDer::from_pem_slice(read_text(key)?.as_bytes()).map_err(|_| {
            anyhow!("{key_shown} holds no unencrypted PKCS#8 key; convert it with `openssl pkcs8 -topk8 -nocrypt`")
        })?;
        let signing_key = KeyPair::try_from(&key_der).with_context(|| format!("{key_shown} is not a usable key"))?;
        CertifiedKey::from_der(chain.clone(), key_der.into(), &crypto())
            .with_context(|| format!("{key_shown} is not the key of {shown}"))?;
        let (_, parsed) =
            x509_parser::parse_x509_certificate(&chain[0]).with_context(|| format!("cannot read {shown}"))?;
        ensure!(parsed.is_ca(), "{shown} is not a CA's certificate");
        ensure!(parsed.validity().time_to_expiration().is_some(), "{shown} has expired or is not yet valid");
        // Written anew from the certificates, as the file may hold the key too.
        let pem = chain.iter().map(|der| pem::encode_config(&pem::Pem::new("CERTIFICATE", der.to_vec()), UNIX_LINES));
        Ok(Self {
            pem: pem.collect(),
            issuer: Issuer::from_ca_cert_der(&chain[0], signing_key)
                .with_context(|| format!("cannot sign with {shown}"))?,
            chain,
            constraints: https.name_constraints.clone(),
            leaf_key: KeyPair::generate()?,
            leaves: Mutex::new(LruCache::new(MAX_LEAVES)),
        })
    }

    pub fn pem(&self) -> &str {
        &self.pem
    }

    /// Clients would refuse a certificate outside the name constraints, so such hosts are tunnelled.
    pub fn may_sign(&self, host: &str) -> bool {
        let permits = |constraint: &String| match (constraint.parse::<Network>(), host.parse::<IpAddr>()) {
            (Ok(network), Ok(address)) => network.0.contains(&address),
            (Err(_), Err(_)) => format!(".{host}").ends_with(&format!(".{}", domain(constraint))),
            _ => false,
        };
        self.constraints.is_empty() || self.constraints.iter().any(permits)
    }

    pub fn server_config(&self, host: &str) -> anyhow::Result<Arc<ServerConfig>> {
        if let Some((config, _)) =
            self.leaves.lock().get(host).filter(|(_, made)| made.elapsed() < DAY * LEAF_REUSE_DAYS)
        {
            return Ok(config.clone());
        }
        let mut leaf = parameters(vec![host.to_owned()], LEAF_DAYS)?;
        // A common name holds 64 characters, and some clients check one that looks like a host against constraints.
        leaf.distinguished_name.push(DnType::OrganizationName, "forecache");
        leaf.is_ca = IsCa::ExplicitNoCa;
        leaf.use_authority_key_identifier_extension = true;
        leaf.key_usages = vec![KeyUsagePurpose::DigitalSignature];
        leaf.extended_key_usages = vec![ExtendedKeyUsagePurpose::ServerAuth];
        let chain = [leaf.signed_by(&self.leaf_key, &self.issuer)?.into()].into_iter().chain(self.chain.clone());
        let key = PrivateKeyDer::Pkcs8(self.leaf_key.serialize_der().into());
        let builder = ServerConfig::builder_with_provider(crypto()).with_safe_default_protocol_versions()?;
        let mut config = builder.with_no_client_auth().with_single_cert(chain.collect(), key)?;
        config.alpn_protocols = vec![b"h2".to_vec(), b"http/1.1".to_vec(), b"http/1.0".to_vec()];
        config.session_storage = rustls::server::ServerSessionMemoryCache::new(16);
        let config = Arc::new(config);
        self.leaves.lock().insert(host.to_owned(), (config.clone(), Instant::now()));
        Ok(config)
    }
}

const UNIX_LINES: pem::EncodeConfig = pem::EncodeConfig::new().set_line_ending(pem::LineEnding::LF);

fn domain(constraint: &str) -> String {
    constraint.trim_start_matches(['*', '.']).to_ascii_lowercase()
}

/// With a random serial, as Firefox refuses one that it has seen before, and a day's allowance for slow clocks.
fn parameters(names: Vec<String>, days: u32) -> anyhow::Result<CertificateParams> {
    let mut serial: [u8; 16] =
        ring::rand::generate(&SystemRandom::new()).map_err(|_| anyhow!("no randomness"))?.expose();
    serial[0] = serial[0] & 0x3f | 0x40;
    let mut parameters = CertificateParams::new(names)?;
    parameters.distinguished_name = DistinguishedName::new();
    parameters.serial_number = Some(serial.to_vec().into());
    parameters.not_before = (SystemTime::now() - DAY).into();
    parameters.not_after = (SystemTime::now() + DAY * days).into();
    Ok(parameters)
}

/// The certificate and the key, as PEM.
fn make_ca(constraints: &[String]) -> anyhow::Result<(String, String)> {
    let mut ca = parameters(Vec::new(), CA_DAYS)?;
    ca.distinguished_name.push(DnType::CommonName, format!("forecache CA {:08x}", fastrand::u32(..)));
    ca.is_ca = IsCa::Ca(BasicConstraints::Constrained(0));
    ca.key_usages = vec![KeyUsagePurpose::KeyCertSign, KeyUsagePurpose::CrlSign];
    ca.name_constraints = (!constraints.is_empty()).then(|| name_constraints(constraints));
    let key = KeyPair::generate()?;
    Ok((ca.self_signed(&key)?.pem(), key.serialize_pem()))
}

/// A kind of name that is not mentioned would be unconstrained, so it is shut out.
fn name_constraints(constraints: &[String]) -> NameConstraints {
    let subnet = |address, prefix| GeneralSubtree::IpAddress(CidrSubnet::from_addr_prefix(address, prefix));
    let subtree = |constraint: &String| match constraint.parse::<Network>() {
        Ok(Network(network)) => subnet(network.network(), network.prefix_len()),
        Err(_) => GeneralSubtree::DnsName(domain(constraint)),
    };
    let mut permitted: Vec<_> = constraints.iter().map(subtree).collect();
    let is_name = |subtree: &GeneralSubtree| matches!(subtree, GeneralSubtree::DnsName(_));
    let everywhere = [subnet([0_u8; 4].into(), 0), subnet([0_u8; 16].into(), 0)];
    let excluded = if permitted.iter().all(is_name) { everywhere.into() } else { Vec::new() };
    if !permitted.iter().any(is_name) {
        permitted.push(GeneralSubtree::DnsName("invalid".to_owned()));
    }
    NameConstraints { permitted_subtrees: permitted, excluded_subtrees: excluded }
}
