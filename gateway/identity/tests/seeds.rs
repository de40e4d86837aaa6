//! Replays the fuzz seeds of the certificate request parser.

#[path = "../../../fuzz/checks/certificate_request.rs"]
mod checks;
#[path = "../../../fuzz/checks/seeds.rs"]
mod seeds;

#[test]
fn fuzz_seeds_break_nothing() {
    seeds::replay("certificate_request", checks::certificate_request);
}

#[test]
fn request_is_read_as_windows_writes_it() {
    let request = include_bytes!("../../../fuzz/seeds/certificate_request/windows");
    rekey_identity::CertificateRequest::parse(request).unwrap();
}
