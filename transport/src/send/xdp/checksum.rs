//! The Internet checksum of RFC 1071. (That of the `xdp` crate reads past the end of its input.)
//!
//! Words are added in the machine's byte order, which gives the right bytes on any machine.

/// A running one's-complement sum.
#[derive(Clone, Copy, Default)]
pub(super) struct Checksum(u64);

impl Checksum {
    /// Adds the next bytes. Only the last part may have an odd length.
    pub(super) fn add(self, bytes: &[u8]) -> Checksum {
        let (words, rest) = bytes.as_chunks::<4>();
        // Sums of whole words and of their upper halves need no carries, so the compiler can use
        // vectors. The halves of a 64 KiB packet cannot overflow 32 bits.
        let (mut wrapped, mut upper) = (0u32, 0u32);
        for &word in words {
            let word = u32::from_ne_bytes(word);
            wrapped = wrapped.wrapping_add(word);
            upper += word >> 16;
        }
        let lower = wrapped.wrapping_sub(upper << 16);
        let mut last = [0; 4];
        last[..rest.len()].copy_from_slice(rest);
        let parts = [lower, upper, u32::from_ne_bytes(last)];
        Checksum(self.0 + parts.into_iter().map(u64::from).sum::<u64>())
    }

    /// The two bytes for a header's checksum field.
    pub(super) fn finish(self) -> [u8; 2] {
        let mut sum = self.0;
        while sum > 0xffff {
            sum = (sum & 0xffff) + (sum >> 16);
        }
        (!(sum as u16)).to_ne_bytes()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn by_definition(bytes: &[u8]) -> [u8; 2] {
        let sum = bytes.chunks(2).fold(0u16, |sum, pair| {
            let word = u16::from_be_bytes([pair[0], *pair.get(1).unwrap_or(&0)]);
            let (sum, carry) = sum.overflowing_add(word);
            sum + u16::from(carry)
        });
        (!sum).to_be_bytes()
    }

    #[test]
    fn equals_the_definition_at_every_length_and_split() {
        let mixed: Vec<u8> = (0..1600u32)
            .map(|i| (i.wrapping_mul(2_654_435_761) >> 24) as u8)
            .collect();
        for bytes in [&mixed[..], &[0xff; 1600], &[0; 10]] {
            for length in 0..=bytes.len() {
                let (front, back) = bytes[..length].split_at(length / 6 * 2);
                let sum = Checksum::default().add(front).add(back).finish();
                assert_eq!(sum, by_definition(&bytes[..length]), "{length} bytes");
            }
        }
        let largest = [0xfe; 65_535];
        assert_eq!(
            Checksum::default().add(&largest).finish(),
            by_definition(&largest)
        );
    }
}
