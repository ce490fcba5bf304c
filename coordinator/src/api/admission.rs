//! Bounds the requests under way and the bytes that they hold. Nothing queues here: what does not
//! fit is refused at once, so that an overloaded server stays as quick as a full one.
//!
//! A request for a shard that is down keeps its permit until it times out, so no limit may be open
//! to every request alike:
//!
//! - Reads and writes have separate pools.
//! - Within a pool, each collection has an [`Account`], which may hold at most twice what it leaves
//!   free. A pool is half as large again as the limit of one account. So a collection that is
//!   alone reaches that limit, and one that is stuck leaves a third of the pool to the others.

use std::collections::HashMap;
use std::io::Read as _;
use std::sync::Arc;
use std::time::Duration;

use axum::body::{Body, Bytes, HttpBody};
use axum::http::StatusCode;
use flate2::bufread::MultiGzDecoder;
use futures::StreamExt;
use parking_lot::Mutex;
use tokio::time::timeout;

use super::call::compute;
use super::error::{ApiError, ApiResult};
use super::keys::Access;

/// The largest request body, as it is sent and once it is inflated.
const MAX_BODY_BYTES: usize = 32 << 20;

/// The most bytes of request bodies and of unsent answers in one account.
const MAX_HELD_BYTES: usize = 128 << 20;

/// How much of a gzip body is inflated before the limits are checked again.
const INFLATE_STEP_BYTES: u64 = 256 << 10;

/// How long a body may take to arrive.
pub(crate) const BODY_TIME: Duration = Duration::from_secs(60);

/// The requests that share a limit.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Account {
    pub access: Access,
    /// The collection or alias. Empty if there is none.
    pub name: Arc<str>,
    /// Changes to a collection itself count apart from writes of its points, because dropping it
    /// or lowering its consistency factor is the way out when those are stuck.
    pub changes_collection: bool,
}

pub(crate) struct Admission {
    body_time: Duration,
    reads: Pools,
    writes: Pools,
}

struct Pools {
    requests: Arc<Pool>,
    bytes: Arc<Pool>,
}

/// A request's place and the bytes of its body, which are given back when this is dropped.
pub(crate) struct Permit {
    _request: Option<Charge>,
    bytes: Charge,
}

impl Permit {
    /// Charges the memory that the request takes, as far as one account can hold it.
    pub fn grow_to(&mut self, size_bytes: usize) -> ApiResult<()> {
        self.bytes.grow_to(size_bytes.min(MAX_HELD_BYTES))
    }
}

impl Admission {
    pub fn new(max_requests: u32) -> Self {
        let pools = || Pools {
            requests: Pool::new("requests", max_requests as usize),
            bytes: Pool::new("bytes", MAX_HELD_BYTES),
        };
        Self { body_time: BODY_TIME, reads: pools(), writes: pools() }
    }

    /// The most requests that can be under way, of all accounts together.
    pub fn capacity(&self) -> usize {
        self.reads.requests.capacity + self.writes.requests.capacity
    }

    fn pools(&self, account: &Account) -> &Pools {
        match account.access {
            Access::Read => &self.reads,
            Access::Write => &self.writes,
        }
    }

    /// Takes a place for a request that holds `size_bytes`.
    pub fn admit(&self, account: &Account, size_bytes: usize) -> ApiResult<Permit> {
        let request = self.pools(account).requests.charge(account, 1)?;
        Ok(Permit { _request: Some(request), ..self.reserve(account, size_bytes)? })
    }

    /// Charges only bytes, for a request whose own account is not known until it has been read.
    pub fn reserve(&self, account: &Account, size_bytes: usize) -> ApiResult<Permit> {
        let bytes = self.pools(account).bytes.charge(account, size_bytes.min(MAX_HELD_BYTES))?;
        Ok(Permit { _request: None, bytes })
    }

    /// Reads a whole body. `declared` finds its size in the bytes so far, if it can: the body is
    /// then refused or charged before it takes the memory, and otherwise as it arrives.
    pub async fn read(
        &self,
        body: &mut Body,
        permit: &mut Permit,
        declared: impl Fn(&[u8]) -> usize,
    ) -> ApiResult<Vec<u8>> {
        let mut whole = Vec::new();
        let reading = async {
            while let Some(chunk) = next_chunk(body).await? {
                let start: &[u8] = if whole.is_empty() { &chunk } else { &whole };
                let size_bytes = declared(start).max(whole.len() + chunk.len());
                check_size(size_bytes)?;
                permit.bytes.grow_to(size_bytes)?;
                whole.reserve(size_bytes - whole.len());
                whole.extend_from_slice(&chunk);
            }
            Ok::<_, ApiError>(())
        };
        timeout(self.body_time, reading).await.map_err(|_| {
            let message = format!("the body did not arrive within {:?}", self.body_time);
            ApiError::new(StatusCode::REQUEST_TIMEOUT, message)
        })??;
        Ok(whole)
    }

    /// Charges an answer until its last byte has been sent. One of up to `small_bytes` is free,
    /// since a front's limit on connections bounds those.
    pub fn hold(&self, account: &Account, answer: Vec<u8>, small_bytes: usize) -> ApiResult<Bytes> {
        struct Held {
            answer: Vec<u8>,
            _permit: Permit,
        }
        impl AsRef<[u8]> for Held {
            fn as_ref(&self) -> &[u8] {
                &self.answer
            }
        }
        if answer.len() <= small_bytes {
            return Ok(answer.into());
        }
        Ok(Bytes::from_owner(Held { _permit: self.reserve(account, answer.len())?, answer }))
    }
}

/// A number of requests or of bytes that the accounts share.
struct Pool {
    unit: &'static str,
    account_limit: usize,
    capacity: usize,
    usage: Mutex<Usage>,
}

#[derive(Default)]
struct Usage {
    total: usize,
    /// Has only the accounts that hold something, so the limit on connections bounds it.
    accounts: HashMap<Account, usize>,
}

impl Pool {
    fn new(unit: &'static str, account_limit: usize) -> Arc<Self> {
        let capacity = account_limit + account_limit.div_ceil(2);
        Arc::new(Self { unit, account_limit, capacity, usage: Mutex::default() })
    }

    fn charge(self: &Arc<Self>, account: &Account, amount: usize) -> ApiResult<Charge> {
        let mut charge = Charge { pool: Arc::clone(self), account: account.clone(), amount: 0 };
        charge.grow_to(amount)?;
        Ok(charge)
    }
}

/// A part of a [`Pool`], which is given back when this is dropped.
struct Charge {
    pool: Arc<Pool>,
    account: Account,
    amount: usize,
}

impl Charge {
    fn grow_to(&mut self, amount: usize) -> ApiResult<()> {
        let more = amount.saturating_sub(self.amount);
        if more == 0 {
            return Ok(());
        }
        let Pool { unit, account_limit, capacity, usage } = &*self.pool;
        let mut usage = usage.lock();
        let (total, held) = (usage.total, usage.accounts.get(&self.account).copied().unwrap_or(0));
        // An account's only request may take whatever is free, so that a large one still gets in.
        let is_alone = held == self.amount;
        let free = capacity.checked_sub(total + more);
        if !free.is_some_and(|free| is_alone || held + more <= 2 * free) {
            let kind = if self.account.access == Access::Read { "reads" } else { "writes" };
            let message = format_args!(
                "the server is busy: {kind} hold {total} of {capacity} {unit}, and those of this \
                 collection {held} of at most {account_limit}"
            );
            return Err(ApiError::new(StatusCode::TOO_MANY_REQUESTS, message));
        }
        usage.total += more;
        usage.accounts.insert(self.account.clone(), held + more);
        self.amount = amount;
        Ok(())
    }
}

impl Drop for Charge {
    fn drop(&mut self) {
        if self.amount == 0 {
            return;
        }
        let mut usage = self.pool.usage.lock();
        usage.total -= self.amount;
        let held = usage.accounts.get_mut(&self.account).expect("a charge is in its account");
        *held -= self.amount;
        if *held == 0 {
            usage.accounts.remove(&self.account);
        }
    }
}

async fn next_chunk(body: &mut Body) -> Result<Option<Bytes>, ApiError> {
    let frame = std::future::poll_fn(|task| std::pin::Pin::new(&mut *body).poll_frame(task)).await;
    let broken = |cause| ApiError::bad_request(format_args!("the body could not be read: {cause}"));
    Ok(frame.transpose().map_err(broken)?.map(|frame| frame.into_data().unwrap_or_default()))
}

/// Inflates a gzip body, which is charged as it grows. However small it is, that may be much work.
pub(crate) async fn inflate(packed: Vec<u8>, mut permit: Permit) -> ApiResult<(Vec<u8>, Permit)> {
    compute(true, move || {
        let (mut decoder, mut whole) = (MultiGzDecoder::new(packed.as_slice()), Vec::new());
        let broken = |cause| ApiError::bad_request(format_args!("the body is not gzip: {cause}"));
        while (&mut decoder).take(INFLATE_STEP_BYTES).read_to_end(&mut whole).map_err(broken)? > 0 {
            check_size(whole.len()).map_err(|error| error.at("once inflated"))?;
            permit.bytes.grow_to(packed.len() + whole.len())?;
        }
        Ok((whole, permit))
    })
    .await
}

/// Reads the rest of a refused request away. Closing the connection instead would reset it, and a
/// client that is still sending would never see the refusal.
pub(crate) fn discard(body: Body) {
    if !body.is_end_stream() {
        let mut chunks = body.into_data_stream();
        tokio::spawn(timeout(
            BODY_TIME,
            async move { while let Some(Ok(_)) = chunks.next().await {} },
        ));
    }
}

pub(crate) fn check_size(size_bytes: usize) -> Result<(), ApiError> {
    if size_bytes <= MAX_BODY_BYTES {
        return Ok(());
    }
    let message = format_args!("the body is over the limit of {MAX_BODY_BYTES} bytes: send less");
    Err(ApiError::new(StatusCode::PAYLOAD_TOO_LARGE, message))
}

#[cfg(test)]
mod tests {
    use futures::stream;

    use super::Access::{Read, Write};
    use super::*;

    fn account(access: Access, name: &str) -> Account {
        Account { access, name: name.into(), changes_collection: false }
    }

    /// Admits requests with bodies of `size_bytes` until one is refused.
    fn fill(admission: &Admission, account: &Account, size_bytes: usize) -> Vec<Permit> {
        std::iter::from_fn(|| admission.admit(account, size_bytes).ok()).collect()
    }

    #[test]
    fn a_collection_that_is_alone_reaches_the_limit_and_leaves_room_for_another() {
        for limit in [1, 2, 3, 4, 255, 256] {
            let admission = Admission::new(limit);
            let stuck = fill(&admission, &account(Write, "stuck"), 0);
            assert_eq!(stuck.len(), limit as usize);
            let others = fill(&admission, &account(Write, "other"), 0).len();
            assert!(others >= (stuck.len() / 3).max(1), "{others} beside {limit}");
        }
    }

    #[test]
    fn the_bodies_of_one_collection_leave_room_for_the_largest_of_another() {
        for access in [Read, Write] {
            let admission = Admission::new(256);
            let stuck = fill(&admission, &account(access, "stuck"), 1 << 20);
            assert_eq!(stuck.len(), MAX_HELD_BYTES >> 20);
            assert_eq!(fill(&admission, &account(access, "other"), MAX_BODY_BYTES).len(), 1);
        }
    }

    #[test]
    fn writes_to_any_number_of_collections_stay_bounded_and_take_nothing_from_reads() {
        for (size_bytes, writes, reads) in [(0, 384, 256), (1 << 20, 192, 128)] {
            let admission = Admission::new(256);
            let accounts = (0..100).map(|number| account(Write, &number.to_string()));
            let stuck: Vec<_> = accounts.flat_map(|it| fill(&admission, &it, size_bytes)).collect();
            assert_eq!(stuck.len(), writes);
            assert_eq!(fill(&admission, &account(Read, "0"), size_bytes).len(), reads);
            drop(stuck);
            for pool in [&admission.writes.requests, &admission.writes.bytes] {
                let usage = pool.usage.lock();
                assert_eq!((usage.total, usage.accounts.len()), (0, 0));
            }
        }
    }

    #[test]
    fn unsent_answers_count_against_their_own_collection_until_they_are_dropped() {
        let admission = Admission::new(1);
        let hold = |name, size_bytes| admission.hold(&account(Read, name), vec![0; size_bytes], 0);
        let unsent = hold("slow", MAX_HELD_BYTES).unwrap();
        assert!(hold("slow", 1 << 20).is_err());
        assert!(hold("other", 1 << 20).is_ok());
        drop(unsent);
        assert!(hold("slow", 1 << 20).is_ok());
    }

    #[tokio::test]
    async fn a_gzip_body_is_charged_for_its_inflated_size() {
        let (admission, mut packed) = (Admission::new(1), Vec::new());
        let zeros = std::io::repeat(0).take(1 << 20);
        let mut encoder = flate2::read::GzEncoder::new(zeros, flate2::Compression::fast());
        encoder.read_to_end(&mut packed).unwrap();
        let permit = admission.admit(&account(Read, "c"), 0).unwrap();
        let (whole, permit) = inflate(packed.clone(), permit).await.unwrap();
        assert_eq!(whole.len(), 1 << 20);
        assert_eq!(admission.reads.bytes.usage.lock().total, packed.len() + whole.len());
        drop(permit);
        assert_eq!(admission.reads.bytes.usage.lock().total, 0);
    }

    #[tokio::test]
    async fn a_body_that_stalls_gets_408_and_gives_its_place_back() {
        let admission = Admission { body_time: Duration::from_millis(10), ..Admission::new(1) };
        let start = stream::iter([Ok::<_, std::io::Error>("{")]);
        let mut body = Body::from_stream(start.chain(stream::pending()));
        let mut permit = admission.admit(&account(Read, "c"), 0).unwrap();
        let error = admission.read(&mut body, &mut permit, |_| 0).await.unwrap_err();
        assert_eq!(error.status, StatusCode::REQUEST_TIMEOUT);
        drop(permit);
        assert!(admission.admit(&account(Read, "c"), 0).is_ok());
    }
}
