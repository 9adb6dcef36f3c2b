//! Any line on the control socket is a request that reads back, or gets a one-line error.

#![no_main]

use waypost::ipc::{Reply, Request};

libfuzzer_sys::fuzz_target!(|line: &[u8]| match Request::parse(line) {
    Ok(request) => assert_eq!(
        Request::parse(&serde_json::to_vec(&request).unwrap()),
        Ok(request)
    ),
    Err(error) => {
        let mut lines = Vec::new();
        Reply::<()>::Error(error).append_to(&mut lines);
        assert_eq!(
            lines.iter().position(|&byte| byte == b'\n'),
            Some(lines.len() - 1)
        );
    }
});
