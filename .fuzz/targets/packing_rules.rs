#![no_main]

libfuzzer_sys::fuzz_target!(|input: &[u8]| rdist::fuzz::packing_rules(input));
