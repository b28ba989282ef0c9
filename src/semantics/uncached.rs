//! The reasons for which a response goes uncached, whichever layer finds them.
//!
//! Their names reach Cache-Status, the log and the metrics, so a released name never changes.

use crate::base::str_enum::str_enum;

str_enum! {
    /// Why a response was not cached.
    pub enum Uncached {
        Method "method" "The request was not a plain GET",
        RequestNoStore "request-no-store" "The client said no-store",
        NoStore "no-store" "The origin said no-store",
        Private "private" "The origin said private",
        Authorization "authorization" "The request had credentials, and the response was not marked public",
        SetCookie "set-cookie" "The page set a cookie, and was not marked public",
        VaryStar "vary-star" "The response varies on everything",
        Status "status" "Responses with this status are not stored",
        NoLifetime "no-lifetime" "The response had neither a lifetime nor a validator",
        Stream "stream" "The response is an endless stream",
        Rule "rule" "A rule in the config says never to cache it",
        Partial "partial" "It was a part that cannot safely be joined to others",
        TooLarge "too-large" "It is too large for the cache",
        VaryChanged "vary-changed" "On revalidation the response varied on other fields than before",
        Busy "busy" "Too many responses were being stored at once, or the disk could not be read just then",
        Fault "fault" "A fault in the proxy kept the cache from handling it",
        Undecodable "undecodable" "Its compressed copy could not be decoded for the client, so it was fetched as the client asked",
        Signed "signed" "It held a signature or a token, which is for one client and soon ends",
        OtherAddress "other-address" "A transparent client had chosen an address that the proxy's DNS does not give for the name",
        UnverifiedOrigin "unverified-origin" "Tunnelled, as the proxy cannot verify the site's certificate",
        OriginTls "origin-tls" "Tunnelled, as the proxy cannot agree on TLS with the site",
        ClientCertificate "client-certificate" "Tunnelled, as the site asks for a client certificate",
        ClientTls "client-tls" "Tunnelled, as the proxy cannot agree on TLS with the client",
        CertificateRefused "certificate-refused" "Tunnelled, as the client has refused the proxy's certificate",
        CaOutOfDate "ca-out-of-date" "Tunnelled, as the proxy's CA is out of date or its clock is wrong",
    }
    /// In words for people.
    pub fn explanation;
}
