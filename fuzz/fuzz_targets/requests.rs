//! The request scanner finds the same commands however its input is split, keeps to its limits,
//! and forwards only frames that say exactly what it understood.

#![no_main]

use twinspan::fuzz::{ProtocolError, RequestLimits, RequestScanner, Requests};

const LIMITS: RequestLimits = RequestLimits {
    bulk_size: 100,
    arguments: 10,
    inline_size: 100,
};

fn scan(input: &[u8], step: usize) -> (Vec<Vec<u8>>, Option<ProtocolError>) {
    let mut scanner = RequestScanner::new(LIMITS);
    let (mut frames, mut start, mut end) = (Vec::new(), 0, 0);
    loop {
        match scanner.scan(&input[start..end]) {
            Err(error) => return (frames, Some(error)),
            Ok(None) if end == input.len() => return (frames, None),
            Ok(None) => end = input.len().min(end + step),
            Ok(Some((request, taken))) => {
                let args: Vec<_> = request.args().collect();
                assert!(args.len() <= LIMITS.arguments);
                assert!(args.iter().all(|arg| arg.len() <= LIMITS.bulk_size));
                assert!(args.is_empty() || request.frame() == Requests::of(&args).bytes());
                frames.push(request.frame().to_vec());
                start += taken;
            }
        }
    }
}

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    assert_eq!(scan(input, 1), scan(input, input.len()));
});
