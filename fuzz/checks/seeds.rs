//! Replays a fuzz target's seeds, which include every input that once broke it.

/// Runs `check` on each seed of `target`, and on each with one byte changed or its end cut off.
pub fn replay(target: &str, check: fn(&[u8])) {
    let above = std::path::Path::new(env!("CARGO_MANIFEST_DIR")).ancestors();
    let seeds = above
        .map(|folder| folder.join("fuzz/seeds"))
        .find(|seeds| seeds.is_dir());
    let folder = seeds.unwrap().join(target);
    let files: Vec<_> = std::fs::read_dir(&folder)
        .unwrap()
        .map(|entry| entry.unwrap().path())
        .collect();
    assert!(!files.is_empty(), "no seeds in {folder:?}");
    for file in files {
        println!("{}", file.display());
        let seed = std::fs::read(file).unwrap();
        check(&seed);
        for at in (0..seed.len()).step_by(seed.len() / 16 + 1) {
            let mut changed = seed.clone();
            changed[at] ^= 0x81;
            check(&changed);
            check(&seed[..at]);
        }
    }
}
