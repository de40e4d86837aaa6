//! `tshark` captures real datagrams in a network namespace and decodes them with our dissector.

use std::collections::HashMap;
use std::fs;
use std::net::UdpSocket;
use std::process::Command;

use rekey_keytree::{Geometry, Scheme, Touch};
use rekey_testbed::{Need, Network, Process, require, wait_until};
use rekey_wire::catch_up::Query;
use rekey_wire::{Layout, Packet, Prefix};

use crate::model::{GROUP, Gateway};

const DISSECTOR: &str = include_str!("../../../wireshark/rekeyd.lua");
const ADDRESS: &str = "127.0.0.1:7701";
const FIELDS: [&str; 15] = [
    "kind",
    "group",
    "epoch",
    "members",
    "fingerprint",
    "stream",
    "block",
    "record.level",
    "record.index",
    "record.wrap",
    "slot",
    "time_ms",
    "reason",
    "sender_sequence",
    "malformed",
];

/// Sends `datagrams` over loopback in a namespace of their own, and returns the capture file.
fn capture(datagrams: &[Vec<u8>]) -> Vec<u8> {
    let ([host, _], folder) = (Network::pair(), tempfile::tempdir().unwrap());
    let (file, count) = (
        folder.path().join("capture.pcapng"),
        datagrams.len().to_string(),
    );
    let arguments = [
        "-i",
        "lo",
        "-f",
        "udp port 7701",
        "-c",
        &count,
        "-a",
        "duration:120",
        "-w",
    ];
    let mut dumpcap = Process::spawn(host.command("dumpcap").args(arguments).arg(&file));
    wait_until("the capture to start", || {
        fs::metadata(&file).is_ok_and(|file| file.len() > 0)
    });
    host.run(|| {
        let socket = UdpSocket::bind(ADDRESS).unwrap();
        datagrams.iter().for_each(|datagram| {
            assert_eq!(socket.send_to(datagram, ADDRESS).unwrap(), datagram.len())
        });
    });
    assert!(dumpcap.wait().success());
    fs::read(file).unwrap()
}

/// Each packet's [`FIELDS`]. A field that occurs more than once is a list with commas.
fn decode(capture: &[u8]) -> Vec<HashMap<&'static str, String>> {
    let folder = tempfile::tempdir().unwrap();
    fs::write(folder.path().join("capture"), capture).unwrap();
    fs::write(folder.path().join("rekeyd.lua"), DISSECTOR).unwrap();
    let mut tshark = Command::new("tshark");
    tshark.current_dir(folder.path()).env("HOME", folder.path());
    tshark.args([
        "-n",
        "-X",
        "lua_script:rekeyd.lua",
        "-r",
        "capture",
        "-T",
        "fields",
    ]);
    let output = tshark
        .args(FIELDS.map(|field| format!("-erekeyd.{field}")))
        .output()
        .unwrap();
    assert!(
        output.status.success(),
        "{}",
        String::from_utf8_lossy(&output.stderr)
    );
    let row = |line: &str| {
        FIELDS
            .into_iter()
            .zip(line.split('\t').map(str::to_owned))
            .collect()
    };
    String::from_utf8(output.stdout)
        .unwrap()
        .lines()
        .map(row)
        .collect()
}

#[test]
fn tshark_decodes_a_capture_down_to_each_wrap() {
    if ![
        Need::Namespaces,
        Need::Program("dumpcap"),
        Need::Program("tshark"),
    ]
    .into_iter()
    .all(require)
    {
        return;
    }
    let mut gateway = Gateway::new(
        Scheme::Oft,
        Geometry::new(9, 2).unwrap(),
        Layout::default(),
        2048,
    );
    let queries = [1, 2].map(|slot| {
        let held = gateway.standing(slot).unwrap();
        Query::new(GROUP, held.epoch, &held.keyring, 11, [7; 16])
            .datagram()
            .to_vec()
    });
    let sent = gateway.apply((2..400).chain([900]).map(|slot| (slot, Touch::Replace)));
    let mut datagrams = vec![
        gateway.heartbeat(gateway.info.epoch, 1234),
        gateway.catch_up(&queries[0]),
        gateway.catch_up(&queries[1]),
        queries[0].clone(),
        sent.datagrams[0][..70].to_vec(),
        sent.datagrams[0].clone(),
        gateway.seal(b"hello"),
    ];
    datagrams.extend(
        sent.datagrams
            .iter()
            .filter(|datagram| **datagram != sent.datagrams[0])
            .cloned(),
    );

    let rows = decode(&capture(&datagrams));
    assert_eq!(rows.len(), datagrams.len());
    for (number, (row, datagram)) in rows.iter().zip(&datagrams).enumerate() {
        let Prefix { kind, group, epoch } = Prefix::parse(datagram).unwrap();
        assert_eq!(
            [&row["kind"], &row["group"], &row["epoch"]],
            [
                &(kind as u8).to_string(),
                &format!("0x{group}"),
                &epoch.to_string()
            ]
        );
        assert_eq!(row["malformed"].is_empty(), number != 4, "{row:?}");
        if let Ok(Packet { position, .. }) = Packet::parse(datagram) {
            assert_eq!(
                [&row["stream"], &row["block"]],
                [&position.stream.0.to_string(), &position.block.to_string()]
            );
        }
    }
    assert_eq!(
        [
            &rows[0]["time_ms"],
            &rows[1]["slot"],
            &rows[2]["reason"],
            &rows[5]["members"]
        ],
        ["1234", "1", "1", "2048"]
    );
    assert_eq!(
        rows[5]["fingerprint"],
        gateway.info.fingerprint.unwrap().to_string()
    );
    assert_eq!(rows[6]["sender_sequence"], "4");

    let column = |field| {
        rows.iter()
            .flat_map(move |row| row[field].split_terminator(','))
    };
    let nodes = column("record.level")
        .zip(column("record.index"))
        .map(|(level, index)| format!("({level}, {index})"));
    let mut decoded: Vec<_> = nodes
        .chain(column("record.wrap").map(str::to_owned))
        .collect();
    let nodes = sent
        .records
        .iter()
        .flat_map(|records| &records.records)
        .map(|record| format!("{:?}", record.node));
    let mut made: Vec<_> = nodes
        .chain(
            sent.records
                .iter()
                .flat_map(|records| &records.wraps)
                .map(hex::encode),
        )
        .collect();
    decoded.sort();
    made.sort();
    assert!(
        made.len() > 1000 && decoded == made,
        "{} nodes and wraps of {}",
        decoded.len(),
        made.len()
    );
}
