//! Network addresses as numbers.

use super::value::{Family, Value, boxed, varlena, varlena_datum};

/// An `inet` or a `cidr`.
#[derive(Clone, Copy)]
pub struct Address {
    /// 32 or 128.
    pub bits: u32,
    pub prefix_length: u32,
    pub number: u128,
}

/// A stored address starts with a byte for its family and one for the length of its prefix.
const HEADER: usize = 2;

fn big_endian(bytes: &[u8]) -> u128 {
    bytes.iter().fold(0, |number, &byte| number << 8 | u128::from(byte))
}

impl Value {
    fn stored_address(&self) -> &[u8] {
        assert_eq!(self.family, Family::Inet);
        const IPV4: u8 = libc::AF_INET as u8;
        // SAFETY: the family says how the datum is stored.
        let stored = unsafe { varlena(self.datum) };
        &stored[..HEADER + if stored[0] == IPV4 { 4 } else { 16 }]
    }

    pub fn address(self) -> Address {
        let (header, number) = self.stored_address().split_at(HEADER);
        Address { bits: number.len() as u32 * 8, prefix_length: header[1].into(), number: big_endian(number) }
    }

    /// Another address of the same family and prefix length.
    pub fn with_address(self, number: u128) -> Value {
        let (header, old) = self.stored_address().split_at(HEADER);
        Value { datum: varlena_datum(&[header, &number.to_be_bytes()[16 - old.len()..]].concat()), ..self }
    }

    pub fn mac_address(self) -> u128 {
        assert_eq!(self.family, Family::MacAddress);
        // SAFETY: the family says how the datum is stored.
        big_endian(unsafe { &*self.datum.cast_mut_ptr::<[u8; 6]>() })
    }

    pub fn with_mac_address(self, number: u128) -> Value {
        assert_eq!(self.family, Family::MacAddress);
        let bytes: [u8; 6] = *number.to_be_bytes().last_chunk().expect("16 bytes");
        Value { datum: boxed(bytes), ..self }
    }
}
