//! A member's size and quota, from its metrics page. Its status has the quota only since etcd 3.6,
//! and in some releases only root may ask for that.

use http_body_util::{BodyExt, Empty, Limited};
use hyper::Request;
use hyper::body::Bytes;
use hyper::client::conn::http1;
use hyper_util::rt::TokioIo;

use super::Access;
use super::channel::connect;

/// The page has some 200 KiB.
const MAX_PAGE_BYTES: usize = 4 << 20;

/// 0 stands for unknown.
#[derive(Clone, Copy, Default)]
pub struct Sizes {
    pub size_bytes: u64,
    pub quota_bytes: u64,
}

impl Sizes {
    /// `None` if the page is not served on this endpoint.
    pub async fn fetch(access: &Access, endpoint: &str) -> Option<Self> {
        let stream = connect(access, endpoint, b"http/1.1").await.ok()?;
        let (mut sender, driver) = http1::handshake(TokioIo::new(stream)).await.ok()?;
        let request = Request::get("/metrics").header("host", endpoint);
        let request = request.body(Empty::<Bytes>::new()).ok()?;
        let page = async move {
            let response = sender.send_request(request).await.ok()?;
            let body = Limited::new(response.into_body(), MAX_PAGE_BYTES);
            Some(body.collect().await.ok()?.to_bytes())
        };
        // The connection ends once the sender is dropped.
        let page = tokio::join!(page, driver).0?;
        let page = str::from_utf8(&page).ok()?;
        let value = |name: &str| {
            let value = page
                .lines()
                .find_map(|line| line.strip_prefix(name)?.strip_prefix(' '));
            value
                .and_then(|value| value.parse::<f64>().ok())
                .unwrap_or(0.0) as u64
        };
        Some(Self {
            size_bytes: value("etcd_mvcc_db_total_size_in_bytes"),
            quota_bytes: value("etcd_server_quota_backend_bytes"),
        })
    }
}
