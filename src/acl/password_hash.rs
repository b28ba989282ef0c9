//! The hashes that `htpasswd` writes.

use base64::prelude::{BASE64_STANDARD, Engine};
use ring::digest::{SHA1_FOR_LEGACY_USE_ONLY, SHA256, digest};

/// The work of SHA-crypt grows with the square of a password's length. `htpasswd` takes no longer.
const LONGEST_PASSWORD: usize = 256;

#[derive(Clone)]
pub enum PasswordHash {
    Bcrypt(String),
    /// Apache's MD5, which is the default, and the system's MD5, SHA-256, SHA-512 and DES.
    Crypt(String),
    Sha1(Vec<u8>),
}

impl PasswordHash {
    /// A password in the clear is none, as it could not be told from a damaged hash.
    pub fn parse(text: &str) -> Option<Self> {
        if let Some(encoded) = text.strip_prefix("{SHA}") {
            let hash = BASE64_STANDARD.decode(encoded).ok()?;
            return (hash.len() == SHA1_FOR_LEGACY_USE_ONLY.output_len())
                .then_some(Self::Sha1(hash));
        }
        if text.parse::<bcrypt::HashParts>().is_ok() {
            return Some(Self::Bcrypt(text.to_owned()));
        }
        let checksum = text.rsplit('$').next()?;
        let length = match text.split('$').nth(1) {
            Some("apr1" | "1") => 22,
            Some("5") => 43,
            Some("6") => 86,
            None => 13,
            Some(_) => return None,
        };
        let is_encoded = checksum
            .bytes()
            .all(|byte| byte.is_ascii_alphanumeric() || b"./".contains(&byte));
        (text.is_ascii() && is_encoded && checksum.len() == length)
            .then(|| Self::Crypt(text.to_owned()))
    }

    /// Blocks.
    pub fn verify(&self, password: &[u8]) -> bool {
        match self {
            Self::Bcrypt(hash) => bcrypt::verify(password, hash).unwrap_or(false),
            _ if password.len() > LONGEST_PASSWORD => false,
            // DES reads eight characters. Squid too refuses more, lest any ending would do.
            Self::Crypt(hash) if !hash.starts_with('$') && password.len() > 8 => false,
            Self::Crypt(hash) => crypt3_rs::unix::verify(password, hash),
            Self::Sha1(hash) => {
                let given = digest(&SHA1_FOR_LEGACY_USE_ONLY, password);
                // Comparing digests tells an onlooker with a stopwatch nothing about the hash.
                digest(&SHA256, given.as_ref()).as_ref() == digest(&SHA256, hash).as_ref()
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Of "pw", by `htpasswd -m`, `-B`, `-s`, `-2`, `-5`, `-5 -r 1000` and `-d`.
    const HASHES: [&str; 7] = [
        "$apr1$o.q4BxXt$0WYM7WZ2fmJY3bfiwqwJj.",
        "$2y$05$t17EDe8S0xSBcDZwb0/AmOz12PSc3LU3ELWC/CBwYapeGF4Ggsjua",
        "{SHA}GpHWL3ymc5liWkNopqtdSjuqYHM=",
        "$5$p05sq2oZiJmP/A7.$dluyY2BehjLP0gyvPOJyZqCzwPNCbMVgvS1spOvO5W8",
        "$6$wARFnnyesAlxJ/k1$6kLB6LLUtPi955aNZqAnLIbV9MdsmbY5VRBliQVyP0uBArt9KRmf0WMB.QAAuGy1ZwmLb8wUPjlnUY5gYEqd5.",
        "$6$rounds=1000$G4idj.2Zi16fiKQv$SAB8fvtMD/P83vhgOqvPi5oLUPjm4e0cMhcq4BHWwg/kvCUuxj24hlXbTA0faHBxjJsI6TC5qr8ZSXdIu.atb1",
        "cENvEp5nzKQNc",
    ];

    #[test]
    fn each_kind_takes_its_password_alone() {
        for text in HASHES {
            let hash = PasswordHash::parse(text).unwrap_or_else(|| panic!("{text}"));
            assert_eq!(
                [b"pw", b"wp"].map(|word| hash.verify(word)),
                [true, false],
                "{text}"
            );
        }
    }

    #[test]
    fn a_hash_that_is_cut_short_or_no_hash_is_refused() {
        let cut = HASHES.map(|text| &text[..text.len() - 2]);
        for text in cut.into_iter().chain(["", "pw", "$9$a$b"]) {
            assert!(PasswordHash::parse(text).is_none(), "{text}");
        }
    }
}
