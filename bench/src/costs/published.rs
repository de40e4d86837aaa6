//! The figures that Malik's thesis (2012) publishes, with h for log2 n. Nothing here is measured.

use rekey_keytree::Scheme::{
    self, Flat, Gkmp, Lkh, LkhClassic, OftClassic, OftKuChen, OftMalik, OftXu,
};

/// A cost as the thesis writes it, and its value at a height.
#[derive(Clone, Copy)]
pub struct Formula(pub &'static str, pub fn(usize) -> usize);

const NONE: Formula = Formula("none", |_| 0);
const ONE: Formula = Formula("1", |_| 1);
const TWO: Formula = Formula("2", |_| 2);
const FIVE: Formula = Formula("5", |_| 5);
const N: Formula = Formula("n", |h| 1 << h);
const H: Formula = Formula("h", |h| h);
const H_LESS_1: Formula = Formula("h - 1", |h| h - 1);
const H_PLUS_1: Formula = Formula("h + 1", |h| h + 1);
const TWO_H: Formula = Formula("2h", |h| 2 * h);
const TWO_H_LESS_2: Formula = Formula("2h - 2", |h| 2 * h - 2);
const TWO_H_PLUS_2: Formula = Formula("2h + 2", |h| 2 * h + 2);
const THREE_H: Formula = Formula("3h", |h| 3 * h);
const H_SQUARED_PLUS_H: Formula = Formula("h² + h", |h| h * h + h);

/// The thesis's name for a row, the scheme that it is here, and its cells.
pub type Row<const CELLS: usize> = (&'static str, Scheme, [Formula; CELLS]);

/// Forward secrecy, backward secrecy, and safety from collusion.
pub const TABLE_3_3: [(&str, Scheme, [bool; 3]); 7] = [
    ("Simple", Flat, [true; 3]),
    ("GKMP", Gkmp, [false, true, true]),
    ("LKH", LkhClassic, [true; 3]),
    ("OFT", OftClassic, [false; 3]),
    ("Ku and Chen", OftKuChen, [true; 3]),
    ("Xu et al.", OftXu, [true; 3]),
    ("Proposed OFT", OftMalik, [true; 3]),
];

/// Keys multicast on a join, unicast on a join, and sent on a leave.
pub const TABLE_3_4: [Row<3>; 6] = [
    ("Simple", Flat, [N, ONE, N]),
    ("GKMP", Gkmp, [TWO, TWO, NONE]),
    ("LKH", LkhClassic, [TWO_H, H, TWO_H]),
    ("OFT", OftClassic, [H, H, H]),
    ("Ku and Chen", OftKuChen, [H, H, H_SQUARED_PLUS_H]),
    ("Proposed OFT", OftMalik, [H, H, FIVE]),
];

/// Encryptions on a join and on a leave.
pub const TABLE_3_5: [Row<2>; 4] = [
    ("LKH", LkhClassic, [THREE_H, TWO_H]),
    ("OFT", OftClassic, [TWO_H_PLUS_2, H]),
    ("Ku and Chen", OftKuChen, [TWO_H_PLUS_2, H_SQUARED_PLUS_H]),
    ("Proposed OFT", OftMalik, [TWO_H_PLUS_2, FIVE]),
];

/// As Table 3.4, whose first three rows it repeats.
pub const TABLE_4_1: [Row<3>; 4] = [
    TABLE_3_4[0],
    TABLE_3_4[1],
    TABLE_3_4[2],
    ("Proposed LKH", Lkh, [H, H_LESS_1, H_PLUS_1]),
];

/// As Table 3.5. Table 4.3 lists these formulas' values at [`LISTED_HEIGHTS`].
pub const TABLE_4_2: [Row<2>; 2] = [TABLE_3_5[0], ("Proposed LKH", Lkh, [TWO_H, TWO_H_LESS_2])];

pub const LISTED_HEIGHTS: [u8; 8] = [10, 12, 13, 14, 15, 16, 17, 18];

/// The proposed LKH's cost over classic LKH's at [`LISTED_HEIGHTS`], on a join and on a leave.
pub const TABLE_4_4: [[f64; 8]; 2] = [
    [0.67; 8],
    [0.9, 0.917, 0.923, 0.928, 0.933, 0.9375, 0.941, 0.944],
];
