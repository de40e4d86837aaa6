//! Sealed datagrams, against one built step by step as the protocol page says.

use aws_lc_rs::aead::{AES_256_GCM, Aad, LessSafeKey, Nonce, UnboundKey};
use proptest::prelude::*;
use rekey_crypto::{GroupKey, Salt, Secret};
use rekey_keytree::Epoch;
use rekey_wire::GroupId;
use rekey_wire::sealed::{Header, OVERHEAD_BYTES, SenderId, SenderKey};

proptest! {
    #[test]
    fn datagram_is_laid_out_as_documented(
        (group, epoch, sender, sequence) in any::<(u64, u64, [u8; 16], u64)>(),
        payload in prop::collection::vec(any::<u8>(), 0..200),
    ) {
        let group_key = GroupKey::derive(&Secret::from_bytes([1; 32]), group, epoch, &Salt([2; 11]));
        let clear = [&b"RK\x01\x08"[..], &group.to_be_bytes(), &epoch.to_be_bytes(), &sender, &sequence.to_be_bytes()].concat();
        let nonce = [&[0; 4][..], &sequence.to_be_bytes()].concat();
        let cipher = UnboundKey::new(&AES_256_GCM, group_key.subkey("sealed", &sender).expose()).unwrap();
        let mut body = payload.clone();
        LessSafeKey::new(cipher)
            .seal_in_place_append_tag(Nonce::try_assume_unique_for_key(&nonce).unwrap(), Aad::from(&clear), &mut body)
            .unwrap();

        let header = Header { group: GroupId(group), epoch: Epoch(epoch), sender: SenderId(sender), sequence };
        let key = SenderKey::derive(&group_key, header.sender);
        let datagram = key.seal(header, &payload).unwrap();
        prop_assert_eq!(&datagram, &[clear, body].concat());
        prop_assert_eq!(Header::parse(&datagram), Ok(header));
        prop_assert_eq!(key.open(&datagram), Some(payload));
        for length in 0..OVERHEAD_BYTES {
            prop_assert!(Header::parse(&datagram[..length]).is_err());
            prop_assert_eq!(key.open(&datagram[..length]), None);
        }
    }
}
