//! The certificate authority of interception, and the certificates that it signs for hosts.

use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, Instant, SystemTime};

use anyhow::{Context, anyhow, ensure};
use hashlink::LruCache;
use parking_lot::Mutex;
use rcgen::{
    BasicConstraints, CertificateParams, DistinguishedName, DnType, ExtendedKeyUsagePurpose, IsCa,
    Issuer, KeyPair, KeyUsagePurpose,
};
use ring::rand::SystemRandom;
use rustls::ServerConfig;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer, PrivatePkcs8KeyDer};
use rustls::sign::CertifiedKey;

use super::constraints::Constraints;
use crate::base::private_file;
use crate::config::read_text;
use crate::config::sections::Https;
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
    /// Those of the setting, and of each certificate in the chain.
    constraints: Vec<Constraints>,
    /// One key serves every host, and dies with the process.
    leaf_key: KeyPair,
    leaves: Mutex<LruCache<String, (Arc<ServerConfig>, Instant)>>,
}

impl Authority {
    /// The operator's CA, or the one in the data directory, which is made if there are hosts to intercept.
    pub fn for_config(https: &Https, data_dir: Option<&Path>) -> anyhow::Result<Option<Self>> {
        if let (Some(certificate), Some(key)) = (&https.ca_cert, &https.ca_key) {
            return Self::load(certificate, key, https)
                .context("https.ca_cert")
                .map(Some);
        }
        let Some(folder) = data_dir.map(|data_dir| data_dir.join("ca")) else {
            return Ok(None);
        };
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
            tracing::info!(
                "made a CA, which clients must trust: {}",
                certificate.display()
            );
        }
        match Self::load(&certificate, &key, https) {
            Err(_) if https.intercept.is_empty() => Ok(None),
            loaded => loaded.map(Some),
        }
    }

    fn load(certificate: &Path, key: &Path, https: &Https) -> anyhow::Result<Self> {
        let (shown, key_shown) = (certificate.display(), key.display());
        let chain: Result<Vec<_>, _> =
            CertificateDer::pem_slice_iter(read_text(certificate)?.as_bytes()).collect();
        let chain = chain
            .ok()
            .filter(|chain| !chain.is_empty())
            .with_context(|| format!("{shown} holds no PEM certificate"))?;
        let key_der = PrivatePkcs8KeyDer::from_pem_slice(read_text(key)?.as_bytes()).map_err(|_| {
            anyhow!("{key_shown} holds no unencrypted PKCS#8 key; convert it with `openssl pkcs8 -topk8 -nocrypt`")
        })?;
        let signing_key = KeyPair::try_from(&key_der)
            .with_context(|| format!("{key_shown} is not a usable key"))?;
        CertifiedKey::from_der(chain.clone(), key_der.into(), &crypto())
            .with_context(|| format!("{key_shown} is not the key of {shown}"))?;
        let (_, parsed) = x509_parser::parse_x509_certificate(&chain[0])
            .with_context(|| format!("cannot read {shown}"))?;
        ensure!(parsed.is_ca(), "{shown} is not a CA's certificate");
        ensure!(
            parsed.validity().time_to_expiration().is_some(),
            "{shown} has expired or is not yet valid"
        );
        // Written anew from the certificates, as the file may hold the key too.
        let pem = chain
            .iter()
            .map(|der| pem::encode_config(&pem::Pem::new("CERTIFICATE", der.to_vec()), UNIX_LINES));
        let issuer = Issuer::from_ca_cert_der(&chain[0], signing_key)
            .with_context(|| format!("cannot sign with {shown}"))?;
        let leaf_key = KeyPair::generate()?;
        // rcgen writes the issuer's name anew, with one attribute of each type, and clients would not find the CA.
        let trial = parameters(Vec::new(), LEAF_DAYS)?.signed_by(&leaf_key, &issuer)?;
        ensure!(
            x509_parser::parse_x509_certificate(trial.der())?
                .1
                .issuer()
                .as_raw()
                == parsed.subject().as_raw(),
            "the subject of {shown} repeats an attribute, such as DC or OU; use an intermediate CA with a plainer one"
        );
        let wanted = Constraints::of_setting(&https.name_constraints);
        if !https.name_constraints.is_empty() && wanted != Constraints::of_certificate(&parsed) {
            tracing::warn!(
                "{shown} was not made with these https.name_constraints, so clients will not enforce them"
            );
        }
        let signers = chain
            .iter()
            .filter_map(|der| x509_parser::parse_x509_certificate(der).ok());
        Ok(Self {
            pem: pem.collect(),
            constraints: signers
                .map(|(_, signer)| Constraints::of_certificate(&signer))
                .chain([wanted])
                .collect(),
            issuer,
            chain,
            leaf_key,
            leaves: Mutex::new(LruCache::new(MAX_LEAVES)),
        })
    }

    pub fn pem(&self) -> &str {
        &self.pem
    }

    /// Clients would refuse a certificate outside the name constraints, so such hosts are tunnelled.
    pub fn may_sign(&self, host: &str) -> bool {
        self.constraints
            .iter()
            .all(|constraints| constraints.permit(host.trim_end_matches('.')))
    }

    pub fn server_config(&self, host: &str) -> anyhow::Result<Arc<ServerConfig>> {
        if let Some((config, _)) = self
            .leaves
            .lock()
            .get(host)
            .filter(|(_, made)| made.elapsed() < DAY * LEAF_REUSE_DAYS)
        {
            return Ok(config.clone());
        }
        let mut leaf = parameters(vec![host.to_owned()], LEAF_DAYS)?;
        // A common name holds 64 characters, and some clients check one that looks like a host against constraints.
        leaf.distinguished_name
            .push(DnType::OrganizationName, "forecache");
        leaf.is_ca = IsCa::ExplicitNoCa;
        leaf.use_authority_key_identifier_extension = true;
        leaf.key_usages = vec![KeyUsagePurpose::DigitalSignature];
        leaf.extended_key_usages = vec![ExtendedKeyUsagePurpose::ServerAuth];
        let chain = [leaf.signed_by(&self.leaf_key, &self.issuer)?.into()]
            .into_iter()
            .chain(self.chain.clone());
        let key = PrivateKeyDer::Pkcs8(self.leaf_key.serialize_der().into());
        let builder =
            ServerConfig::builder_with_provider(crypto()).with_safe_default_protocol_versions()?;
        let mut config = builder
            .with_no_client_auth()
            .with_single_cert(chain.collect(), key)?;
        config.alpn_protocols = vec![b"h2".to_vec(), b"http/1.1".to_vec(), b"http/1.0".to_vec()];
        config.session_storage = rustls::server::ServerSessionMemoryCache::new(16);
        let config = Arc::new(config);
        self.leaves
            .lock()
            .insert(host.to_owned(), (config.clone(), Instant::now()));
        Ok(config)
    }
}

const UNIX_LINES: pem::EncodeConfig = pem::EncodeConfig::new().set_line_ending(pem::LineEnding::LF);

/// With a random serial, as Firefox refuses one that it has seen before, and a day's allowance for slow clocks.
fn parameters(names: Vec<String>, days: u32) -> anyhow::Result<CertificateParams> {
    let mut serial: [u8; 16] = ring::rand::generate(&SystemRandom::new())
        .map_err(|_| anyhow!("no randomness"))?
        .expose();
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
    ca.distinguished_name.push(
        DnType::CommonName,
        format!("forecache CA {:08x}", fastrand::u32(..)),
    );
    ca.is_ca = IsCa::Ca(BasicConstraints::Constrained(0));
    ca.key_usages = vec![KeyUsagePurpose::KeyCertSign, KeyUsagePurpose::CrlSign];
    ca.name_constraints = Constraints::of_setting(constraints).extension();
    let key = KeyPair::generate()?;
    Ok((ca.self_signed(&key)?.pem(), key.serialize_pem()))
}
