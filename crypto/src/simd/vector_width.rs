//! What the files for AES on each kind of vector have in common, apart from the names of their
//! intrinsics and features.

/// Gives a token its safe methods, which enable `$features` and run [`super::lanes`] on `$vector`.
///
/// The token's `detect` must check every one of `$features`. Its `leftovers` names the token that
/// takes the inputs that fill no whole vector.
macro_rules! entry_points {
    ($token:ident, $vector:ident, $features:literal) => {
        impl $token {
            pub(crate) fn wrap(
                self,
                salt: &Salt,
                keys: &[KeyBytes],
                payloads: &[KeyBytes],
                purposes: &[u8],
                out: &mut [Wrap],
            ) {
                #[target_feature(enable = $features)]
                fn run(
                    token: $token,
                    salt: &Salt,
                    [keys, payloads]: [&[KeyBytes]; 2],
                    purposes: &[u8],
                    out: &mut [Wrap],
                ) -> usize {
                    lanes::wrap::<$vector, WAYS>(token, salt, keys, payloads, purposes, out)
                }
                // SAFETY: the token proves the features.
                let done = unsafe { run(self, salt, [keys, payloads], purposes, out) };
                if let Some(narrow) = self.leftovers().filter(|_| done < out.len()) {
                    let (keys, payloads) = (&keys[done..], &payloads[done..]);
                    narrow.wrap(salt, keys, payloads, &purposes[done..], &mut out[done..]);
                }
            }

            pub(crate) fn split(
                self,
                secrets: &[KeyBytes],
                keys: &mut [KeyBytes],
                next: &mut [KeyBytes],
            ) {
                #[target_feature(enable = $features)]
                fn run(token: $token, secrets: &[KeyBytes], out: [&mut [KeyBytes]; 2]) -> usize {
                    let [keys, next] = out;
                    lanes::split::<$vector, WAYS>(token, secrets, keys, next)
                }
                // SAFETY: the token proves the features.
                let done = unsafe { run(self, secrets, [keys, next]) };
                if let Some(narrow) = self.leftovers().filter(|_| done < keys.len()) {
                    narrow.split(&secrets[done..], &mut keys[done..], &mut next[done..]);
                }
            }

            pub(crate) fn prf(self, round_keys: &RoundKeys, labels: &[u64], out: &mut [KeyBytes]) {
                #[target_feature(enable = $features)]
                fn run(
                    token: $token,
                    round_keys: &RoundKeys,
                    labels: &[u64],
                    out: &mut [KeyBytes],
                ) -> usize {
                    lanes::prf::<$vector>(token, round_keys, labels, out)
                }
                // SAFETY: the token proves the features.
                let done = unsafe { run(self, round_keys, labels, out) };
                if let Some(narrow) = self.leftovers().filter(|_| done < out.len()) {
                    narrow.prf(round_keys, &labels[done..], &mut out[done..]);
                }
            }
        }
    };
}
pub(super) use entry_points;

/// Defines methods that are each an intrinsic or two, from the features that `self` proves.
macro_rules! intrinsic_methods {
    ($(
        fn $name:ident $(<const $constant:ident>)? ($this:ident $(, $other:ident)?) = $body:expr;
    )*) => {$(
        #[inline(always)]
        fn $name $(<const $constant: i32>)? ($this $(, $other: Self)?) -> Self {
            // SAFETY: a vector is made only with the token that proves its instructions.
            Self(unsafe { $body })
        }
    )*};
}
pub(super) use intrinsic_methods;
