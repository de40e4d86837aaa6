#![no_main]

libfuzzer_sys::fuzz_target!(
    |input: &[u8]| rekey_fuzz::certificate_request::certificate_request(input)
);
