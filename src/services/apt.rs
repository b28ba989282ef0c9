//! The files that an apt repository's `InRelease` names.

use std::collections::BTreeMap;

use super::digest::Digest;

/// Each file's path, with the path at which apt asks for this version of it. Both are relative to
/// the folder of `InRelease`.
pub fn paths_by_hash(in_release: &str) -> BTreeMap<&str, String> {
    let lines = in_release
        .lines()
        .skip_while(|line| line.trim_end() != "SHA256:");
    let listed = lines.skip(1).take_while(|line| line.starts_with(' '));
    listed.filter_map(by_hash).collect()
}

fn by_hash(line: &str) -> Option<(&str, String)> {
    let mut words = line.split_whitespace();
    let digest: Digest = format!("sha256:{}", words.next()?).parse().ok()?;
    let path = words.nth(1).filter(|path| !path.contains(".."))?;
    let folder = &path[..path.rfind('/').map_or(0, |slash| slash + 1)];
    Some((path, format!("{folder}by-hash/SHA256/{}", digest.hex())))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_sha256_section_counts() {
        let hex = Digest::of(b"abc").hex();
        let text = format!(
            "MD5Sum:\n 00 3 main/a\nSHA256:\n {hex}  3 main/binary-all/Packages.xz\n {hex} 3 ../up\n \
             short 3 b\nSHA512:\n {hex} 3 c\n"
        );
        let expected = format!("main/binary-all/by-hash/SHA256/{hex}");

        assert_eq!(
            paths_by_hash(&text),
            [("main/binary-all/Packages.xz", expected)].into()
        );
    }
}
