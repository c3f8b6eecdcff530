#![no_main]

libfuzzer_sys::fuzz_target!(|data: &[u8]| pglarder_fuzz::startup::check(data));
