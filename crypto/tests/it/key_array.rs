//! Key arrays on both sides of the size at which they become mappings.

use rekey_crypto::KeyArray;

#[test]
fn arrays_are_aligned_zeroed_and_writable() {
    for (len, alignment) in [
        (1, 64),
        (3, 64),
        (65_535, 64),
        (65_536, 2 << 20),
        (100_001, 2 << 20),
    ] {
        let mut keys = KeyArray::new(len);
        assert_eq!(keys.len(), len);
        assert_eq!(keys.as_ptr().addr() % alignment, 0, "{len} keys");
        assert!(keys.iter().all(|key| *key == [0; 32]));
        keys[len - 1] = [7; 32];
        assert_eq!(keys.last(), Some(&[7; 32]));
        assert_eq!(format!("{keys:?}"), format!("KeyArray({len} keys)"));
    }
    assert!(KeyArray::new(0).is_empty());
}

#[test]
#[cfg(target_os = "linux")]
fn large_array_is_left_out_of_core_dumps() {
    let keys = KeyArray::new(1 << 16);
    let holds_keys = |line: &str| {
        let (start, end) = line.split(' ').next()?.split_once('-')?;
        let range = usize::from_str_radix(start, 16).ok()?..usize::from_str_radix(end, 16).ok()?;
        Some(range.contains(&keys.as_ptr().addr()))
    };
    let maps = std::fs::read_to_string("/proc/self/smaps").unwrap();
    let mut lines = maps
        .lines()
        .skip_while(|line| holds_keys(line) != Some(true));
    let flags = lines.find(|line| line.starts_with("VmFlags:")).unwrap();
    assert!(flags.split(' ').any(|flag| flag == "dd"), "{flags}");
}
