//! What an application takes on by depending on the member.

use std::process::Command;

#[test]
fn member_depends_on_nothing_that_only_a_gateway_needs() {
    let output = Command::new(env!("CARGO"))
        .args("tree --offline --package rekey-member --edges normal --prefix none".split(' '))
        .current_dir(env!("CARGO_MANIFEST_DIR"))
        // It would add the features that the workspace's other crates ask for.
        .env_remove("CARGO_RESOLVER_FEATURE_UNIFICATION")
        .output()
        .unwrap();
    assert!(output.status.success(), "{output:?}");
    let tree = String::from_utf8(output.stdout).unwrap();
    let crates: Vec<_> = tree
        .lines()
        .flat_map(|line| line.split(' ').next())
        .collect();
    assert!(crates.contains(&"rekey-transport"), "{tree}");
    for unwanted in ["tokio-uring", "io-uring", "xdp", "rekeyd"] {
        assert!(!crates.contains(&unwanted), "{unwanted} is in\n{tree}");
    }
}
