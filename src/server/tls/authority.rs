//! The certificate authority of interception, and the certificates that it signs for hosts.
//!
//! A CA that clients may trust is never replaced, as each would have to be told to trust the new
//! one.

use std::ops::Range;
use std::path::Path;
use std::sync::Arc;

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

use super::validity;
use crate::acl::Constraints;
use crate::base::traffic::Millis;
use crate::base::{clock, private_file};
use crate::config::read_text;
use crate::config::sections::Https;
use crate::upstream::crypto;

const MAX_LEAVES: usize = 1024;

pub struct Authority {
    pem: String,
    chain: Vec<CertificateDer<'static>>,
    issuer: Issuer<'static, KeyPair>,
    /// Those of the setting, and of each certificate in the chain.
    constraints: Vec<Constraints>,
    /// One key serves every host, and dies with the process.
    leaf_key: KeyPair,
    leaves: Mutex<LruCache<String, Leaf>>,
}

struct Leaf {
    config: Arc<ServerConfig>,
    /// By the wall clock.
    made: Millis,
}

impl Authority {
    /// The operator's CA, or the one in the data directory, which is made if there are hosts to
    /// intercept.
    pub fn for_config(https: &Https, data_dir: Option<&Path>) -> anyhow::Result<Option<Self>> {
        if let Some(certificate) = &https.ca_cert
            && let Some(key) = &https.ca_key
        {
            let loaded = Self::load(certificate, key, https).context("https.ca_cert")?;
            ensure!(
                clock::wall() < loaded.in_date().end,
                "https.ca_cert: {} has expired",
                certificate.display()
            );
            return Ok(Some(loaded));
        }
        let Some(folder) = data_dir.map(|data_dir| data_dir.join("ca")) else {
            return Ok(None);
        };
        let certificate = folder.join("ca.pem");
        let key = folder.join("ca.key");
        let is_useless = |chain: Vec<_>| validity::was_never_valid(&chain[0]);
        if !certificate.exists() || read_chain(&certificate).is_ok_and(is_useless) {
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
            // A CA that is not needed is no reason not to start.
            Err(_) if https.intercept.is_empty() => Ok(None),
            loaded => loaded.map(Some),
        }
    }

    fn load(certificate: &Path, key: &Path, https: &Https) -> anyhow::Result<Self> {
        let shown = certificate.display();
        let chain = read_chain(certificate)?;
        let key_der = read_key(key)?;
        let signing_key = KeyPair::try_from(&key_der)
            .with_context(|| format!("{} is not a usable key", key.display()))?;
        CertifiedKey::from_der(chain.clone(), key_der.into(), &crypto())
            .with_context(|| format!("{} is not the key of {shown}", key.display()))?;
        let (_, parsed) = x509_parser::parse_x509_certificate(&chain[0])
            .with_context(|| format!("cannot read {shown}"))?;
        ensure!(parsed.is_ca(), "{shown} is not a CA's certificate");
        if !validity::for_signing(&chain[0]).is_some_and(|it| it.contains(&clock::wall())) {
            tracing::warn!(
                "{shown} is out of date or the clock is wrong; no tunnel is decrypted while that lasts"
            );
        }
        let issuer = Issuer::from_ca_cert_der(&chain[0], signing_key)
            .with_context(|| format!("cannot sign with {shown}"))?;
        let leaf_key = KeyPair::generate_for(&rcgen::PKCS_ECDSA_P256_SHA256)?;
        // rcgen writes the issuer's name anew, with one attribute of each type, and clients would
        // then not find the CA.
        let trial = parameters(Vec::new(), validity::of_leaf)?.signed_by(&leaf_key, &issuer)?;
        let (_, trial) = x509_parser::parse_x509_certificate(trial.der())?;
        ensure!(
            trial.issuer().as_raw() == parsed.subject().as_raw(),
            "the subject of {shown} repeats an attribute, such as DC or OU; use an intermediate CA with a plainer one"
        );
        let wanted = Constraints::of_setting(&https.name_constraints);
        if !https.name_constraints.is_empty() && wanted != Constraints::of_certificate(&parsed) {
            tracing::warn!(
                "{shown} was not made with these https.name_constraints, so clients will not enforce them"
            );
        }
        let mut constraints = vec![wanted];
        for der in &chain {
            if let Ok((_, signer)) = x509_parser::parse_x509_certificate(der) {
                constraints.push(Constraints::of_certificate(&signer));
            }
        }
        Ok(Self {
            // Written anew from the certificates, as the file may hold the key too.
            pem: chain.iter().map(to_pem).collect(),
            constraints,
            issuer,
            chain,
            leaf_key,
            leaves: Mutex::new(LruCache::new(MAX_LEAVES)),
        })
    }

    pub fn pem(&self) -> &str {
        &self.pem
    }

    pub fn constraints(&self) -> &[Constraints] {
        &self.constraints
    }

    /// When it can sign, by the wall clock.
    pub fn in_date(&self) -> Range<Millis> {
        validity::for_signing(&self.chain[0]).unwrap_or_default()
    }

    pub fn server_config(&self, host: &str) -> anyhow::Result<Arc<ServerConfig>> {
        let now = clock::wall();
        if let Some(leaf) = self.leaves.lock().get(host)
            && validity::may_reuse_leaf(leaf.made, now)
        {
            return Ok(leaf.config.clone());
        }
        let config = Arc::new(self.sign(host)?);
        let leaf = Leaf {
            config: config.clone(),
            made: now,
        };
        self.leaves.lock().insert(host.to_owned(), leaf);
        Ok(config)
    }

    fn sign(&self, host: &str) -> anyhow::Result<ServerConfig> {
        let mut leaf = parameters(vec![host.to_owned()], validity::of_leaf)?;
        // There is no common name: it holds only 64 characters, and some clients check one that
        // looks like a host against the constraints.
        leaf.distinguished_name
            .push(DnType::OrganizationName, "forecache");
        leaf.is_ca = IsCa::ExplicitNoCa;
        leaf.use_authority_key_identifier_extension = true;
        leaf.key_usages = vec![KeyUsagePurpose::DigitalSignature];
        leaf.extended_key_usages = vec![ExtendedKeyUsagePurpose::ServerAuth];
        let mut chain = vec![leaf.signed_by(&self.leaf_key, &self.issuer)?.into()];
        chain.extend_from_slice(&self.chain);
        let key = PrivateKeyDer::Pkcs8(self.leaf_key.serialize_der().into());
        let builder =
            ServerConfig::builder_with_provider(crypto()).with_safe_default_protocol_versions()?;
        let mut config = builder.with_no_client_auth().with_single_cert(chain, key)?;
        config.alpn_protocols = vec![b"h2".to_vec(), b"http/1.1".to_vec(), b"http/1.0".to_vec()];
        config.session_storage = rustls::server::ServerSessionMemoryCache::new(16);
        Ok(config)
    }
}

/// Gives one certificate at least. The first is the one that signs.
fn read_chain(path: &Path) -> anyhow::Result<Vec<CertificateDer<'static>>> {
    let text = read_text(path)?;
    let chain: Result<Vec<_>, _> = CertificateDer::pem_slice_iter(text.as_bytes()).collect();
    let chain = chain.unwrap_or_default();
    ensure!(
        !chain.is_empty(),
        "{} holds no PEM certificate",
        path.display()
    );
    Ok(chain)
}

fn read_key(path: &Path) -> anyhow::Result<PrivatePkcs8KeyDer<'static>> {
    let text = read_text(path)?;
    PrivatePkcs8KeyDer::from_pem_slice(text.as_bytes()).map_err(|_| {
        anyhow!(
            "{} holds no unencrypted PKCS#8 key; convert it with `openssl pkcs8 -topk8 -nocrypt`",
            path.display()
        )
    })
}

fn to_pem(certificate: &CertificateDer) -> String {
    let unix_lines = pem::EncodeConfig::new().set_line_ending(pem::LineEnding::LF);
    pem::encode_config(
        &pem::Pem::new("CERTIFICATE", certificate.to_vec()),
        unix_lines,
    )
}

/// With a random serial, as Firefox refuses one that it has seen before.
fn parameters(
    names: Vec<String>,
    period: fn(Millis) -> Range<Millis>,
) -> anyhow::Result<CertificateParams> {
    let mut serial: [u8; 16] = ring::rand::generate(&SystemRandom::new())
        .map_err(|_| anyhow!("no randomness"))?
        .expose();
    // It must be positive, and have no leading zero (RFC 5280 §4.1.2.2).
    serial[0] = serial[0] & 0x3f | 0x40;
    let mut parameters = CertificateParams::new(names)?;
    parameters.distinguished_name = DistinguishedName::new();
    parameters.serial_number = Some(serial.to_vec().into());
    validity::set(&mut parameters, period(clock::wall()));
    Ok(parameters)
}

/// The certificate and the key, as PEM.
fn make_ca(constraints: &[String]) -> anyhow::Result<(String, String)> {
    let mut ca = parameters(Vec::new(), validity::of_ca)?;
    ca.distinguished_name.push(
        DnType::CommonName,
        format!("forecache CA {:08x}", fastrand::u32(..)),
    );
    ca.is_ca = IsCa::Ca(BasicConstraints::Constrained(0));
    ca.key_usages = vec![KeyUsagePurpose::KeyCertSign, KeyUsagePurpose::CrlSign];
    ca.name_constraints = Constraints::of_setting(constraints).extension();
    let key = KeyPair::generate_for(&rcgen::PKCS_ECDSA_P256_SHA256)?;
    Ok((ca.self_signed(&key)?.pem(), key.serialize_pem()))
}
