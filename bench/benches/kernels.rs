//! Criterion benchmarks of every kernel that this processor has, from a lone input to a full batch.
//!
//! Names are `operation/path/batch`, so `cargo bench --bench kernels -- wrap/vaes512` picks a few.

use std::hint::black_box;
use std::time::Duration;

use criterion::{BenchmarkId, Criterion, Throughput, criterion_group, criterion_main};
use rekey_bench::measure::kernels::{self, Contender};
use rekey_crypto::{Kernel, Prf, Secret};

const BATCHES: [usize; 4] = [1, 3, 16, 400];

fn bench(
    criterion: &mut Criterion,
    operation: &str,
    path: &str,
    batch: usize,
    mut run: impl FnMut(),
) {
    criterion
        .benchmark_group(operation)
        .throughput(Throughput::Elements(batch as u64))
        .bench_function(BenchmarkId::new(path, batch), |bencher| {
            bencher.iter(&mut run)
        });
}

fn bench_contenders<const N: usize>(
    criterion: &mut Criterion,
    operation: &str,
    contenders: fn(usize) -> Vec<Contender<N>>,
) {
    for batch in BATCHES {
        for mut contender in contenders(batch) {
            bench(criterion, operation, contender.name, batch, || {
                contender.run()
            });
        }
    }
}

fn wraps_and_hashes(criterion: &mut Criterion) {
    bench_contenders(criterion, "wrap", kernels::wraps);
    bench_contenders(criterion, "hash_packets", kernels::packet_hashes);
    bench_contenders(criterion, "hash32", kernels::key_hashes);
    bench_contenders(criterion, "hash64", kernels::pair_hashes);
}

fn new_keys(criterion: &mut Criterion) {
    for batch in BATCHES {
        let labels: Vec<u64> = (0..batch as u64).collect();
        let [mut secrets, mut keys, mut next] = [(); 3].map(|()| vec![[0; 32]; batch]);
        for kernel in Kernel::available() {
            let prf = Prf::new(kernel, &Secret::random());
            bench(criterion, "prf", kernel.name(), batch, || {
                prf.fill(&labels, black_box(&mut secrets))
            });
            bench(criterion, "split", kernel.name(), batch, || {
                kernel.split(&secrets, black_box(&mut keys), black_box(&mut next));
            });
        }
    }
}

criterion_group! {
    name = benches;
    config = Criterion::default()
        .warm_up_time(Duration::from_millis(100))
        .measurement_time(Duration::from_millis(500))
        .nresamples(10_000);
    targets = wraps_and_hashes, new_keys
}
criterion_main!(benches);
