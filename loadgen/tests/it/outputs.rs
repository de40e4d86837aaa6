//! The text report, the page, the metrics, and what is left on disk.

use std::fs;
use std::io::{Read, Write};
use std::net::TcpStream;

use rekey_testbed::{Process, Signal, wait_until};

use crate::program::command;

#[test]
fn the_page_stands_alone_and_shows_user_text_as_text() {
    let folder = tempfile::tempdir().unwrap();
    let name = "<script>&.html";
    let mut run = command("--members 500 --duration 0.5 --probes 2 --store . --quiet --report");
    let output = run.arg(name).current_dir(&folder).output().unwrap();
    assert!(output.status.success(), "{output:?}");
    assert!(
        String::from_utf8(output.stdout)
            .unwrap()
            .contains("2 of 2 hold the gateway's key")
    );

    let page = fs::read_to_string(folder.path().join(name)).unwrap();
    assert!(page.contains("&lt;script&gt;&amp;.html") && page.contains("2 of 2 hold"));
    assert_eq!(page.matches("<svg").count(), 4);
    assert!(
        ["<script", "src=", "href=", "NaN"]
            .iter()
            .all(|text| !page.contains(text))
    );
    assert_eq!(
        fs::read_dir(&folder).unwrap().count(),
        1,
        "the store and the draft are gone"
    );
}

#[test]
fn metrics_are_served_until_an_interrupt_removes_the_store() {
    let folder = tempfile::tempdir().unwrap();
    let mut run = command("--members 100 --duration 120 --probes 2 --metrics 127.0.0.1:0");
    let mut run = Process::spawn(run.env("TMPDIR", folder.path()));
    let line = run.stderr.line_containing("http://");
    let address = line.split('/').nth(2).unwrap();
    wait_until("the gateway and the probes have counted something", || {
        let (mut stream, mut text) = (TcpStream::connect(address).unwrap(), String::new());
        stream.write_all(b"GET /metrics HTTP/1.0\r\n\r\n").unwrap();
        stream.read_to_string(&mut text).unwrap();
        let counts = |name| {
            text.lines()
                .any(|line| line.starts_with(name) && !line.ends_with(" 0"))
        };
        counts("rekeyd_wraps_total") && counts("rekeyd_loadgen_latency_seconds_count")
    });
    assert_eq!(fs::read_dir(&folder).unwrap().count(), 1);

    run.signal(Signal::INT);
    assert_eq!(run.wait().code(), Some(1));
    assert_eq!(fs::read_dir(&folder).unwrap().count(), 0);
}
