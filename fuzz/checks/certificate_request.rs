//! What must hold for any file given as a certificate request. `cargo test` runs this too.

use rekey_identity::CertificateRequest;

/// It is refused in one line, or is sent on as the same request and nothing else.
pub fn certificate_request(input: &[u8]) {
    match CertificateRequest::parse(input) {
        Ok(request) => {
            let pem = request.to_pem();
            assert_eq!(pem.matches("-----BEGIN ").count(), 1);
            assert_eq!(
                CertificateRequest::parse(pem.as_bytes()).unwrap().to_pem(),
                pem
            );
        }
        Err(cause) => assert_eq!(cause.lines().count(), 1, "{cause}"),
    }
}
