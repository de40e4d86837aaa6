//! Unchanged `ffmpeg` processes in three namespaces, with tunnels between them.

use std::fs;
use std::path::Path;
use std::process::Command;

use rekey_testbed::{Host, Need, Network, Process, Signal, require, wait_until};

use crate::site::{GROUP, Site, succeed};
use crate::tunnel::Tunnel;

/// It stands in every service table of the stream.
const TITLE: &str = "a-title-in-plain-text";

#[test]
fn mpeg_ts_is_identical_through_100_rekeys_and_stops_for_the_evicted_and_never_shows_on_the_wire() {
    let needs = [
        Need::Namespaces,
        Need::Program("ffmpeg"),
        Need::Program("dumpcap"),
    ];
    if !needs.into_iter().all(require) {
        return;
    }
    let network = Network::new();
    let [gateway, studio, viewers @ ..] = [(); 4].map(|()| network.host());
    let site = Site::on_host(
        &gateway,
        gateway.ipv4(),
        "keys.activation = '50ms'\nkeys.grace = '30s'",
    );
    let [bob, mut carol] = [(0, "bob"), (1, "carol")]
        .map(|(n, name)| Tunnel::start(&site, Some(&viewers[n]), name, "--to 127.0.0.1:6000"));
    let alice = Tunnel::start(&site, Some(&studio), "alice", "--from 127.0.0.1:5000");
    let [sent, bobs, carols, capture] =
        ["sent", "bob", "carol", "wire"].map(|name| site.path(name));
    let _recorders = [record(&viewers[0], &bobs), record(&viewers[1], &carols)];
    let mut dumpcap = viewers[1].command("dumpcap");
    dumpcap.args(["-q", "-i", Host::INTERFACE, "-a", "duration:300", "-w", "-"]);
    let mut dumpcap =
        Process::spawn_printing_to(&mut dumpcap, fs::File::create(&capture).unwrap().into());
    wait_until("the capture to start", || size(&capture) > 0);

    let mut sender = ffmpeg(
        &studio,
        "-re -f lavfi -i testsrc=size=320x240 -t 300 -c:v mpeg2video -q:v 2",
    );
    let stream = format!(
        "[f=mpegts:flush_packets=0]udp://127.0.0.1:5000?pkt_size=1316|[f=mpegts]{}",
        sent.display()
    );
    sender.args([
        "-map",
        "0",
        "-metadata",
        &format!("service_name={TITLE}"),
        "-f",
        "tee",
        &stream,
    ]);
    let mut sender = Process::spawn(&mut sender);
    let flow_on = || {
        let before = size(&bobs);
        wait_until("more video", || size(&bobs) > before);
    };
    for _ in 0..100 {
        flow_on();
        site.rotate();
    }
    let before_the_eviction = size(&bobs);
    wait_until("Carol's video", || size(&carols) >= before_the_eviction);
    site.control(&["member", "evict", GROUP, "carol"]);
    assert_eq!(carol.process.wait().code(), Some(3));
    let by_her_end = alice.metric("tunnel_bytes", "");
    wait_until("Bob's video to go on", || size(&bobs) > by_her_end + 20_000);
    sender.write_line("q");
    assert!(sender.wait().success());
    wait_until("the end of Bob's video", || size(&bobs) >= size(&sent));
    wait_until("the capture to hold it all", || {
        size(&capture) > size(&sent)
    });
    dumpcap.signal(Signal::INT);
    dumpcap.wait();

    assert!(bob.metric("keys_total", "") > 100);
    let [sent, bobs, carols, capture] =
        [sent, bobs, carols, capture].map(|path| fs::read(path).unwrap());
    assert!(bobs == sent, "{} bytes of {}", bobs.len(), sent.len());
    assert!(sent.starts_with(&carols) && carols.len() as u64 <= by_her_end);
    assert!(
        sent.windows(TITLE.len())
            .any(|text| text == TITLE.as_bytes())
    );
    let pieces: foldhash::HashSet<_> = sent.chunks_exact(188).map(|packet| &packet[..32]).collect();
    let is_plain = |bytes: &[u8]| {
        bytes.starts_with(TITLE.as_bytes()) || bytes[0] == 0x47 && pieces.contains(bytes)
    };
    assert!(!capture.windows(32).any(is_plain));
}

/// Writes the bytes that reach port 6000, without parsing them.
fn record(host: &Host, file: &Path) -> Process {
    let arguments = "-f data -i udp://127.0.0.1:6000?localaddr=127.0.0.1&buffer_size=4000000 \
                     -map 0 -c copy -flush_packets 1 -f data";
    let process = Process::spawn(ffmpeg(host, arguments).arg(file));
    wait_until("ffmpeg to listen", || {
        succeed(host.command("ss").arg("-lun")).contains(":6000")
    });
    process
}

fn ffmpeg(host: &Host, arguments: &str) -> Command {
    let mut command = host.command("ffmpeg");
    command.args(["-v", "error"]).args(arguments.split(' '));
    command
}

fn size(file: &Path) -> u64 {
    fs::metadata(file).map_or(0, |file| file.len())
}
