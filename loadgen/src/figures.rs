//! Numbers as people read them.

/// `1,048,576`
pub fn grouped(count: impl Into<u64>) -> String {
    indicatif::HumanCount(count.into()).to_string()
}

/// `1 group`, `1,000 groups`
pub fn counted(count: impl Into<u64>, noun: &str) -> String {
    match count.into() {
        1 => format!("1 {noun}"),
        count => format!("{} {noun}s", grouped(count)),
    }
}

/// `12.3 M`
pub fn scaled(value: f64) -> String {
    with_unit(value, "").trim_end().to_owned()
}

/// `12.3 Mbit/s`
pub fn with_unit(value: f64, unit: &str) -> String {
    let scales = [(1e12, "T"), (1e9, "G"), (1e6, "M"), (1e3, "k")];
    let (scale, prefix) = scales
        .into_iter()
        .find(|(scale, _)| value >= scale * 0.9995)
        .unwrap_or((1.0, ""));
    format!("{} {prefix}{unit}", rounded(value / scale))
}

/// Three digits, or all before the point, with no zeros at the end of a fraction.
pub fn rounded(value: f64) -> String {
    let decimals = usize::from(value < 100.0) + usize::from(value < 10.0);
    let scale = 10f64.powi(decimals as i32);
    ((value * scale).round() / scale).to_string()
}
