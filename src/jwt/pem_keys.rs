//! Public keys and certificates in PEM, as some providers hand out their signing keys.

use tokio_rustls::rustls::pki_types::CertificateDer;

/// The DER of each key: a SubjectPublicKeyInfo or, for RSA, perhaps PKCS #1.
pub fn public_keys(text: &[u8]) -> Result<Vec<Vec<u8>>, String> {
    let blocks = pem::parse_many(text).map_err(|error| format!("the PEM is malformed: {error}"))?;
    let certificates: Vec<CertificateDer<'_>> = blocks
        .iter()
        .filter(|block| block.tag() == "CERTIFICATE")
        .map(|block| block.contents().into())
        .collect();
    let mut keys = Vec::new();
    for block in &blocks {
        match block.tag() {
            "PUBLIC KEY" | "RSA PUBLIC KEY" => keys.push(block.contents().to_vec()),
            "CERTIFICATE" => keys.extend(of_certificate(&block.contents().into(), &certificates)?),
            tag if tag.ends_with("PRIVATE KEY") => {
                return Err(
                    "this is a private key; give its public half, which `openssl pkey -pubout` prints".into(),
                );
            }
            _ => return Err("the PEM has a block that is neither a public key nor a certificate".into()),
        }
    }
    Ok(keys)
}

/// `None` for an authority in another certificate's chain, whose key must not be able to sign tokens.
fn of_certificate(
    certificate: &CertificateDer<'_>,
    all: &[CertificateDer<'_>],
) -> Result<Option<Vec<u8>>, String> {
    // Only this way of reading takes version 1 certificates too, which Keycloak makes.
    let read = webpki::anchor_from_trusted_cert(certificate).map_err(|_| "a certificate cannot be read")?;
    let mut others = all.iter().filter_map(|other| webpki::EndEntityCert::try_from(other).ok());
    if others.any(|other| other.issuer() == &*read.subject && other.subject() != other.issuer()) {
        return Ok(None);
    }
    Ok(Some(in_sequence(&read.subject_public_key_info)))
}

/// Puts back the DER header that `webpki` leaves off.
fn in_sequence(contents: &[u8]) -> Vec<u8> {
    let header: &[u8] = match u16::try_from(contents.len()).unwrap_or(u16::MAX).to_be_bytes() {
        [0, low @ ..0x80] => &[0x30, low],
        [0, low] => &[0x30, 0x81, low],
        [high, low] => &[0x30, 0x82, high, low],
    };
    [header, contents].concat()
}
