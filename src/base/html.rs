//! Keeps text as text in the pages that we make.

/// For the content of an element or of a quoted attribute. It is not enough for a script or a URL.
pub fn escape(text: &str) -> String {
    text.replace('&', "&amp;")
        .replace('<', "&lt;")
        .replace('>', "&gt;")
        .replace('"', "&quot;")
        .replace('\'', "&#39;")
}
