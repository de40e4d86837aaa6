//! Whole epochs on a real engine, from the call to the last packet.

use criterion::{BatchSize, Criterion, Throughput, criterion_group, criterion_main};
use rekey_bench::measure::rig::Rig;
use rekey_bench::measure::scaling::one_percent;
use rekey_keytree::Scheme;

fn epochs(criterion: &mut Criterion) {
    let mut group = criterion.benchmark_group("epoch");
    for scheme in Scheme::SERVED {
        let rig = Rig::start().expect("an engine starts");
        let mut churn = rig.fill("bench", scheme, 18).expect("the group fills");
        let name = churn.group.name.clone();
        for changes in [2, one_percent(&churn)] {
            group.throughput(Throughput::Elements(changes as u64));
            group.bench_function(
                format!("{scheme}/2^18 members/{changes} changes"),
                |bencher| {
                    let run = |changes| rig.run(&name, changes).expect("the epoch is sent");
                    bencher.iter_batched(|| churn.replace(changes), run, BatchSize::PerIteration);
                },
            );
        }
    }
    group.finish();
}

criterion_group!(benches, epochs);
criterion_main!(benches);
