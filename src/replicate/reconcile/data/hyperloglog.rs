//! Decodes a HyperLogLog, because equal ones can differ as strings: `PFCOUNT` caches its answer in
//! the header, and the same registers have a dense encoding and many sparse ones.

const REGISTERS: usize = 16384;
const HEADER: usize = 16;

/// One byte for each register, or `None` if the string is no HyperLogLog.
pub fn registers(string: &[u8]) -> Option<Vec<u8>> {
    let (header, body) = string.split_at_checked(HEADER)?;
    match header {
        [b'H', b'Y', b'L', b'L', 0, ..] => dense(body),
        [b'H', b'Y', b'L', b'L', 1, ..] => sparse(body),
        _ => None,
    }
}

/// Six bits each, least significant first.
fn dense(body: &[u8]) -> Option<Vec<u8>> {
    let unpack = |&[a, b, c]: &[u8; 3]| {
        let bits = u32::from_le_bytes([a, b, c, 0]);
        [0, 6, 12, 18].map(|shift| (bits >> shift) as u8 & 63)
    };
    (body.len() == REGISTERS * 6 / 8).then(|| body.as_chunks().0.iter().flat_map(unpack).collect())
}

/// Runs: `00nnnnnn` and `01nnnnnn nnnnnnnn` of zeros, `1vvvvvnn` of a value. Each counts from one.
fn sparse(body: &[u8]) -> Option<Vec<u8>> {
    let mut registers = Vec::with_capacity(REGISTERS);
    let mut bytes = body.iter().map(|&byte| usize::from(byte));
    while let Some(byte) = bytes.next() {
        let (value, run) = match byte >> 6 {
            0 => (0, byte),
            1 => (0, (byte & 63) << 8 | bytes.next()?),
            _ => ((byte >> 2 & 31) as u8 + 1, byte & 3),
        };
        if registers.len() + run >= REGISTERS {
            return None;
        }
        registers.resize(registers.len() + run + 1, value);
    }
    (registers.len() == REGISTERS).then_some(registers)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn string(encoding: u8, cache: u8, body: &[u8]) -> Vec<u8> {
        [b"HYLL".as_slice(), &[encoding, 0, 0, 0], &[cache; 8], body].concat()
    }

    #[test]
    fn encodings_of_the_same_registers_agree() {
        // Register 1 holds 5, and the other 16382 after it are zero.
        let sparse = string(1, 0, &[0x00, 0x90, 0x7f, 0xfd]);
        let mut packed = vec![0; 12288];
        packed[..2].copy_from_slice(&[0x40, 0x01]);
        let decoded = registers(&sparse).unwrap();
        assert_eq!(decoded[..3], [0, 5, 0]);
        assert_eq!(registers(&string(0, 7, &packed)), Some(decoded));
    }

    #[test]
    fn lookalikes_are_plain_strings() {
        assert_eq!(registers(b"HYLL"), None);
        assert_eq!(registers(&string(0, 0, b"short")), None);
        assert_eq!(registers(&string(1, 0, &[0x7f, 0xff, 0x00])), None);
        assert_eq!(registers(&string(1, 0, &[0x7f])), None);
    }
}
