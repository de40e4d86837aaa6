//! Flags that cannot work.

use crate::program::{command, refusal};

#[test]
fn impossible_flags_get_one_line_that_names_the_cause() {
    let cases = [
        ("--members 0", "--members"),
        ("--members -5", "--members"),
        ("--members 99999999999999999999999", "--members"),
        ("--groups 0", "--groups"),
        ("--members 5 --groups 6", "--groups 6 is more"),
        ("--members 5 --probes 6", "--probes 6 is more"),
        ("--rate 0", "max or a whole number"),
        ("--rate fast", "--rate"),
        ("--batch 0", "--batch"),
        ("--members 5 --batch 11", "--batch 11 is too large"),
        ("--batch 1000 --rate 10", "never fills"),
        ("--duration 0", "--duration"),
        ("--duration NaN", "--duration"),
        ("--duration inf", "--duration"),
        ("--duration 1e300", "--duration"),
        ("--loss NaN", "--loss"),
        ("--loss -0.1", "--loss"),
        ("--loss 5", "from 0 to 1"),
        ("--parity 1.5", "--parity"),
        ("--shards 0", "--shards"),
        ("--send-rate 0", "--send-rate"),
        ("--scheme oft-malik", "oft-malik"),
        ("--scheme nope", "nope"),
        ("--kernel nope", "portable"),
        ("--transport nope", "plain"),
        ("--pattern nope", "flash-crowd"),
        ("--pattern enrol", "--config"),
        ("--interface no-such-link", "no-such-link"),
        ("--search-p99 10 --rate max", "--search-p99"),
        ("--metrics nowhere", "--metrics"),
        ("--store /no/such/folder", "/no/such/folder"),
        ("--report /no/such/folder/page.html", "page.html"),
        ("--report /", "not a plain file"),
        ("--config /no/such/rekeyd.toml", "rekeyd.toml"),
        ("--config /no/such/rekeyd.toml --shards 2", "--shards"),
        ("--nope", "--nope"),
    ];
    for (words, cause) in cases {
        let message = refusal(words);
        assert!(message.contains(cause), "{words}: {message}");
    }
}

#[test]
fn the_man_page_and_completions_name_the_flags() {
    for what in ["man", "bash", "zsh", "fish"] {
        let output = command("generate").arg(what).output().unwrap();
        assert!(output.status.success());
        assert!(
            String::from_utf8(output.stdout)
                .unwrap()
                .contains("members"),
            "{what}"
        );
    }
}
