//! The comparison as tables.

use rekey_bench::measure::enrolment::Enrolments;
use rekey_bench::measure::fairness::Fairness;
use rekey_bench::measure::floor::AgainstFloor;
use rekey_bench::measure::kernels::{KernelTables, PACKET_BYTES};
use rekey_bench::measure::rig::EpochCost;
use rekey_bench::measure::sealing;
use rekey_bench::measure::transports::Transports;
use rekey_bench::measure::tunnel::{DATAGRAM_BYTES, Relays};

use super::{Report, power_of_two};
use crate::table::{Table, figures};

pub fn all(report: &Report) -> Vec<Table> {
    let mut tables = Vec::new();
    tables.extend(
        report
            .kernels
            .iter()
            .flat_map(|kernels| [wraps(kernels), hashes(kernels)]),
    );
    tables.extend(report.transports.as_ref().map(transports));
    tables.extend(report.floor.as_ref().map(floor));
    let by = [
        ("Group size", &report.sizes),
        ("Batch size", &report.batches),
        ("Schemes", &report.schemes),
    ];
    tables.extend(
        by.into_iter()
            .filter_map(|(title, costs)| Some(epochs(title, costs.as_ref()?))),
    );
    tables.extend(report.shards.as_deref().map(shards));
    tables.extend(report.fairness.as_ref().map(fairness));
    tables.extend(report.enrolment.as_ref().map(enrolment));
    tables.extend(report.sealing.as_deref().map(sealing));
    tables.extend(report.tunnel.as_ref().map(tunnel));
    #[cfg(feature = "mls")]
    tables.extend(report.mls.as_deref().map(mls));
    tables
}

fn wraps(kernels: &KernelTables) -> Table {
    let mut table = Table::new("Wraps", ["Path", "ns per wrap", "Times the faster library"]);
    let library = kernels.wrap_ns["aes-gcm"].min(kernels.wrap_ns["aws-lc-rs"]);
    let mut rows: Vec<_> = kernels.wrap_ns.iter().collect();
    rows.sort_by(|a, b| a.1.total_cmp(b.1));
    for (name, &ns) in rows {
        table.row([name], [ns, library / ns].map(figures));
    }
    table
}

fn hashes(kernels: &KernelTables) -> Table {
    let packet = format!("ns per {PACKET_BYTES}-byte packet");
    let mut table = Table::new(
        "SHA-256",
        ["Path", &packet, "ns per key", "ns per pair of keys"],
    );
    for name in kernels.hash_packet_ns.keys() {
        let timings = [
            &kernels.hash_packet_ns,
            &kernels.hash32_ns,
            &kernels.hash64_ns,
        ];
        table.row(
            [name],
            timings.map(|ns| format!("{} ({:.1}×)", figures(ns[name]), ns["sha2"] / ns[name])),
        );
    }
    table
}

fn transports(transports: &Transports) -> Table {
    let mut table = Table::new(
        "Transports",
        [
            "Transport",
            "Offload",
            "ns per packet",
            "Times `send`",
            "Received, %",
        ],
    );
    match transports {
        Transports::Skipped(reason) => table.note(format!("Skipped: {reason}")),
        Transports::Measured(rows) => {
            for row in rows {
                let received = 100.0 * row.packets_received as f64 / row.packets_sent as f64;
                table.row(
                    [row.name, if row.offload { "on" } else { "off" }],
                    [row.packet_ns, row.times_baseline, received].map(figures),
                );
            }
        }
    }
    table
}

fn enrolment(&Enrolments { rekeyd, bare }: &Enrolments) -> Table {
    let headings = [
        "Server",
        "A second",
        "Times the bare loop",
        "Server's processor, µs each",
        "Rate on a core, times the bare loop",
    ];
    let mut table = Table::new("Enrolment", headings);
    for (name, server) in [("bare rustls", bare), ("rekeyd", rekeyd)] {
        let (rate, time) = (server.per_second, server.processor_us);
        table.row(
            [name],
            [rate, rate / bare.per_second, time, bare.processor_us / time].map(figures),
        );
    }
    table
}

fn sealing(rows: &[sealing::Row]) -> Table {
    let headings = [
        "Payload, bytes",
        "Seal, ns",
        "Times aws-lc-rs's rate",
        "Open, ns",
        "Times aws-lc-rs's rate",
    ];
    let mut table = Table::new("Sealing", headings);
    for row in rows {
        let (seal, open) = (
            row.aws_lc_seal_ns / row.seal_ns,
            row.aws_lc_open_ns / row.open_ns,
        );
        table.row(
            [row.payload_bytes],
            [row.seal_ns, seal, row.open_ns, open].map(figures),
        );
    }
    table
}

fn tunnel(relays: &Relays) -> Table {
    let headings = [
        "Relays",
        "Offload",
        "Lost",
        "Datagrams a second",
        "Times socat",
        "Added delay, µs",
        "Times socat",
    ];
    let mut table = Table::new(
        format!("The tunnel, with {DATAGRAM_BYTES}-byte datagrams"),
        headings,
    );
    match relays {
        Relays::Skipped(reason) => table.note(format!("Skipped: {reason}")),
        Relays::Measured(rows) => {
            for pair in rows.chunk_by(|one, next| one.offload == next.offload) {
                let socat = &pair[0];
                for row in pair {
                    let (rate, delay) = (row.datagrams_per_second, row.added_delay_us);
                    table.row(
                        [
                            row.name,
                            if row.offload { "on" } else { "off" },
                            &row.lost.to_string(),
                        ],
                        [
                            rate,
                            rate / socat.datagrams_per_second,
                            delay,
                            delay / socat.added_delay_us,
                        ]
                        .map(figures),
                    );
                }
            }
        }
    }
    table
}

/// The stages in their order, each with the kernel that is its floor.
pub const STAGES: [(&str, Option<&str>); 9] = [
    ("names", None),
    ("commit", None),
    ("keys", Some("wrap")),
    ("pack", None),
    ("hash", Some("hash")),
    ("parity", Some("parity")),
    ("sign", None),
    ("send", Some("send")),
    ("snapshot", None),
];

fn floor(
    AgainstFloor {
        epoch,
        floor_ms,
        times_floor,
        streamed_ms,
        times_streamed,
    }: &AgainstFloor,
) -> Table {
    let mut table = Table::new(
        "An epoch and its floor",
        ["Stage", "ms", "Kernel in cache, ms", "Kernel streaming, ms"],
    );
    for (stage, kernel) in STAGES {
        table.row(
            [stage],
            [
                figures(epoch.stage_ms[stage]),
                kernel.map_or_else(String::new, |kernel| figures(floor_ms[kernel])),
                kernel.map_or_else(String::new, |kernel| figures(streamed_ms[kernel])),
            ],
        );
    }
    table.row(
        ["processor time in all"],
        [
            epoch.processor_ms,
            floor_ms.values().sum(),
            streamed_ms.values().sum(),
        ]
        .map(figures),
    );
    let members = power_of_two(epoch.members);
    table.note(format!(
        "{:.0} changes in {members} members, {:.0} wraps, {:.0} packets: {times_floor:.2} times the floor, and {times_streamed:.2} times the kernels streaming.",
        epoch.changes, epoch.wraps, epoch.packets
    ));
    table.note("A commit mostly waits for the disk, which takes no processor time.");
    table
}

fn epochs(title: &str, costs: &[EpochCost]) -> Table {
    let headings = [
        "Scheme",
        "Members",
        "Changes",
        "Wraps",
        "kB sent",
        "Call to wire, ms",
        "Processor, ms",
        "Processor ns per wrap",
    ];
    let mut table = Table::new(title, headings);
    for cost in costs {
        let labels = [
            cost.scheme.to_owned(),
            power_of_two(cost.members),
            format!("{:.0}", cost.changes),
            format!("{:.0}", cost.wraps),
        ];
        table.row(
            labels,
            [
                cost.bytes / 1e3,
                cost.elapsed_ms,
                cost.processor_ms,
                cost.processor_ns_per_wrap(),
            ]
            .map(figures),
        );
    }
    table
}

fn shards(costs: &[EpochCost]) -> Table {
    let mut table = Table::new("Shards", ["Shards", "Build, ms", "Times as fast as one"]);
    let ones = costs.iter().filter(|cost| cost.shards == 1);
    let one_ms = ones.map(|cost| cost.build_ms).fold(f64::INFINITY, f64::min);
    for cost in costs {
        table.row(
            [super::shards(cost)],
            [cost.build_ms, one_ms / cost.build_ms].map(figures),
        );
    }
    table
}

fn fairness(fairness: &Fairness) -> Table {
    let mut table = Table::new(
        "A lone eviction",
        ["Gateway", "Median, ms", "99th percentile, ms"],
    );
    table.row(["idle"], fairness.alone_ms.map(figures));
    table.row(
        ["another group flooded"],
        fairness.beside_flood_ms.map(figures),
    );
    let [epoch, period] = [fairness.flood_epoch_ms, fairness.flood_period_ms].map(figures);
    table.note(format!("One of the flood's epochs takes {epoch} ms alone; overlapping, they left every {period} ms."));
    table
}

#[cfg(feature = "mls")]
fn mls(rows: &[rekey_bench::measure::mls::Removal]) -> Table {
    let mut table = Table::new(
        "Removals beside MLS",
        [
            "Members",
            "Removed",
            "rekeyd, ms",
            "mls-rs, ms",
            "rekeyd, bytes",
            "mls-rs, bytes",
        ],
    );
    for row in rows {
        let values = [
            row.rekeyd_ms,
            row.mls_ms,
            row.rekeyd_bytes as f64,
            row.mls_bytes as f64,
        ];
        table.row(
            [power_of_two(row.members), row.removed.to_string()],
            values.map(figures),
        );
    }
    table.note("MLS trusts no server, and so solves a harder problem than rekeyd does.");
    table
}
