//! Any file gives an error that is safe to print, or settings that a router can start with.

#![no_main]

use std::path::Path;

use waypost_config::Config;
use waypost_fuzz::start_router;
use waypost_toml_file::Source;

libfuzzer_sys::fuzz_target!(|file: &[u8]| {
    let outcome = Source::from_bytes("fuzz.toml", file).and_then(|source| {
        // That key would have the fuzzer open files of this machine.
        if format!("{:?}", source.parse()?).contains("secret-file") {
            return Ok(None);
        }
        Config::parse(&source, Path::new("")).map(Some)
    });
    match outcome {
        Ok(config) => {
            drop(config.map(|config| start_router(config.control, 1, &[], Default::default())))
        }
        Err(error) => assert!(
            !error
                .to_string()
                .contains(|letter: char| letter.is_control() && letter != '\n')
        ),
    }
});
