//! Memory and disk: what a command may take, and the refusal when that cannot work.

use std::path::Path;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use dvs_engine::{Disk, Estimate, FileSystem, Settings};
use dvs_files::Survey;
use dvs_node::ShardSettings;
use dvs_shared::{CollectionConfig, CollectionInfo, ErrorKind, PartitionInfo, VectorKind};

use crate::target::{Access, Session, Target};
use crate::terminal::{bytes, counted, notice};
use crate::vectors::dense_bytes;

pub const MIB: u64 = 1 << 20;

/// What the process takes beside the engine: its code, its threads and the batches in flight.
/// Unoptimised code is several times as large.
const PROCESS_BYTES: u64 = if cfg!(debug_assertions) { 68 * MIB } else { 28 * MIB };

/// The write buffers of a shard that has its points, and waits for its turn to be built.
const WAITING_SHARD_BYTES: u64 = 2 * MIB;

/// The pages of points on their way from an old shard to a new one, and the reader's buffers.
const STREAM_BYTES: u64 = 24 * MIB;

/// The least that the engine gets for work that only streams.
const LEAST_ENGINE_BYTES: u64 = 16 * MIB;

/// A build holds payloads on disk twice, as it does vectors: spooled, and sorted into slot order.
const PAYLOAD_COPIES: u64 = 2;

/// For clap: `64MiB`, `2GB` or plain bytes.
pub fn parse_size(text: &str) -> Result<u64> {
    parse_size::parse_size(text).map_err(|_| anyhow::anyhow!("it is not a size, such as 512MiB"))
}

#[derive(Clone, Copy, Debug, Default, clap::Args)]
pub struct Budget {
    /// The most memory to take, such as 2GiB [default: half of the machine's or the cgroup's]
    #[arg(long, env = "DVS_MEMORY", value_name = "SIZE", value_parser = parse_size)]
    pub memory: Option<u64>,
}

impl Budget {
    /// For the peak resident memory of the whole process.
    pub fn bytes(self) -> u64 {
        self.memory.unwrap_or_else(|| Settings::default().memory_budget_bytes())
    }

    /// What is left for the engine that runs a folder within this process.
    pub fn engine_bytes(self) -> u64 {
        self.bytes().saturating_sub(PROCESS_BYTES).max(LEAST_ENGINE_BYTES)
    }

    pub fn settings(self) -> ShardSettings {
        ShardSettings { memory_bytes: Some(self.engine_bytes()), ..ShardSettings::default() }
    }

    /// Refuses a budget that leaves the engine less than it needs for `work`.
    fn require(self, engine_bytes: u64, work: &str) -> Result<()> {
        let least_mib = engine_bytes.saturating_add(PROCESS_BYTES).div_ceil(MIB);
        let whose = if self.memory.is_some() { "the" } else { "the default" };
        ensure!(
            self.bytes() / MIB >= least_mib,
            "{whose} memory budget of {} is too small to {work}; \
             the least that works is --memory {least_mib}MiB",
            bytes(self.bytes())
        );
        Ok(())
    }

    /// Refuses a build in `folder` that memory or disk cannot hold. Answers what each shard's
    /// build may take.
    pub fn check_build(
        self,
        folder: &Path,
        config: &CollectionConfig,
        survey: &Survey,
    ) -> Result<u64> {
        let points = survey.rows;
        let needs = BuildNeeds::of(config, points);
        let work = format!("build {}", counted(points, "point"));
        self.require(needs.memory_bytes, &work)?;
        let payloads = beside_vectors(config, survey).saturating_mul(PAYLOAD_COPIES);
        check_disk(folder, needs.disk_bytes.saturating_add(payloads), &work)?;
        Ok(self.engine_bytes() - u64::from(config.shards - 1) * WAITING_SHARD_BYTES)
    }

    /// Opens a collection for `work` that streams. A folder's index lives in this process, so it
    /// must fit, and merges get what it leaves.
    pub async fn open(self, target: &Target, access: &Access, work: &str) -> Result<Session> {
        let session = target.open(access, self.settings()).await?;
        match (target, self.memory) {
            // The default is half of the machine, and an index may well be larger than that.
            (_, None) => Ok(session),
            (Target::Remote { .. }, Some(_)) => {
                notice("the server's own work keeps to the --memory that it was started with");
                Ok(session)
            }
            (Target::Folder(_), Some(_)) => {
                let info = session.client.info(&session.name).await?;
                session.close().await;
                self.require(open_bytes(&info) + LEAST_ENGINE_BYTES, work)?;
                reopen(target, access, self.beside(target, &info).settings()).await
            }
        }
    }

    /// As [`Budget::open`]. The new shards of a folder are built one after another, and each is
    /// opened beside the old ones.
    pub async fn open_to_reshard(
        self,
        target: &Target,
        access: &Access,
        shards: u32,
    ) -> Result<Session> {
        let session = self.open(target, access, "reshard it").await?;
        let Target::Folder(_) = target else { return Ok(session) };
        let info = session.client.info(&session.name).await?;
        if self.memory.is_none() || info.config.shards == shards {
            return Ok(session);
        }
        session.close().await;
        let one = estimate(&info.config, fullest_shard(info.points(), shards.into()));
        let others = (one.serving_ram_bytes + WAITING_SHARD_BYTES) * u64::from(shards - 1);
        let taken = open_bytes(&info) + others + STREAM_BYTES;
        self.require(taken + one.least_build_memory_bytes, "reshard it")?;
        reopen(target, access, Self { memory: Some(self.bytes() - taken) }.settings()).await
    }

    /// Refuses a rebuild that memory or disk cannot hold beside the index that goes on serving.
    pub fn check_rebuild(self, folder: &Path, info: &CollectionInfo) -> Result<()> {
        let largest = info.shards.iter().map(|shard| shard.points).max().unwrap_or(0);
        let needs = estimate(&info.config, largest);
        let work = format!("rebuild {}", counted(info.points(), "point"));
        self.require(open_bytes(info) + needs.least_build_memory_bytes, &work)?;
        // Only their compressed size is known, so this is the least that they take.
        let dense_bytes = dense_bytes(&info.config.schema());
        let beside = |shard: &PartitionInfo| match info.config.listed_vectors {
            None => shard.bytes.payloads,
            // Sparse vectors and multivectors count as `vectors`, and postings as `other`.
            Some(_) => {
                let extras = shard.bytes.vectors.saturating_sub(shard.points * dense_bytes);
                shard.bytes.payloads + shard.bytes.other + extras
            }
        };
        let payloads = info.shards.iter().map(beside).max().unwrap_or(0);
        check_disk(folder, needs.build_disk_bytes + PAYLOAD_COPIES * payloads, &work)
    }

    /// What is left of the budget once the collection is open.
    pub fn beside(self, target: &Target, info: &CollectionInfo) -> Self {
        let taken = if matches!(target, Target::Folder(_)) { open_bytes(info) } else { 0 };
        Self { memory: Some(self.bytes().saturating_sub(taken)) }
    }
}

/// A closed session holds its folder's lock until the last of its tasks has been dropped.
async fn reopen(target: &Target, access: &Access, settings: ShardSettings) -> Result<Session> {
    let deadline = Instant::now() + Duration::from_secs(10);
    loop {
        tokio::time::sleep(Duration::from_millis(2)).await;
        match target.open(access, settings).await {
            Err(error) if error.kind() == ErrorKind::Conflict && Instant::now() < deadline => {}
            opened => return Ok(opened?),
        }
    }
}

fn open_bytes(info: &CollectionInfo) -> u64 {
    info.shards.iter().map(|shard| shard.ram_bytes).sum()
}

/// What one shard will need if each of its points has every dense vector. Each has an index of its
/// own, and they are built one after another. The degree and the code size are the first one's.
pub fn estimate(config: &CollectionConfig, points: u64) -> Estimate {
    let mut all = dvs_engine::estimate(config.space, config.index, points);
    for (_, vector) in config.schema().dense().skip(1) {
        let more = dvs_engine::estimate(vector.space(), vector.options(), points);
        let beside_earlier = more.least_build_memory_bytes.saturating_add(all.serving_ram_bytes);
        all.least_build_memory_bytes = all.least_build_memory_bytes.max(beside_earlier);
        all.build_disk_bytes = all.build_disk_bytes.saturating_add(more.build_disk_bytes);
        all.serving_ram_bytes = all.serving_ram_bytes.saturating_add(more.serving_ram_bytes);
        all.cache_bytes = all.cache_bytes.saturating_add(more.cache_bytes);
    }
    all
}

/// What the rows take beside their dense vectors. Each dense vector's index has the payloads, and
/// a text's sparse vector is about as large as the text.
fn beside_vectors(config: &CollectionConfig, survey: &Survey) -> u64 {
    let schema = config.schema();
    let has_text = schema
        .vectors()
        .iter()
        .any(|it| matches!(&it.kind, VectorKind::Sparse(it) if it.text_field.is_some()));
    let copies = schema.dense().count().max(1) as u64 + u64::from(has_text);
    survey.payload_bytes.saturating_mul(copies).saturating_add(survey.extra_bytes)
}

/// What the engine needs to build all the shards of a collection in one place.
#[derive(Debug)]
struct BuildNeeds {
    memory_bytes: u64,
    disk_bytes: u64,
}

impl BuildNeeds {
    fn of(config: &CollectionConfig, points: u64) -> Self {
        let shards = u64::from(config.shards);
        let shard = estimate(config, fullest_shard(points, shards));
        // Shards are built one after another, and opened together at the end.
        let building =
            shard.least_build_memory_bytes.saturating_add((shards - 1) * WAITING_SHARD_BYTES);
        Self {
            memory_bytes: building.max(shard.serving_ram_bytes.saturating_mul(shards)),
            disk_bytes: shard.build_disk_bytes.saturating_mul(shards),
        }
    }
}

/// Ids are spread by a hash, so a shard may be a few standard deviations above the mean.
pub fn fullest_shard(points: u64, shards: u64) -> u64 {
    let mean = points.div_ceil(shards);
    mean.saturating_add(4 * mean.isqrt()).min(points)
}

/// Refuses `work` if the file system that holds `path`, or will, has less than `needed_bytes` free.
pub fn check_disk(path: &Path, needed_bytes: u64, work: &str) -> Result<()> {
    let path = std::path::absolute(path)?;
    let Some(free) = path.ancestors().find_map(|folder| Disk.free_bytes(folder).ok()) else {
        return Ok(());
    };
    ensure!(
        free >= needed_bytes,
        "{}: not enough disk space to {work}: it takes up to {}, and {} is free",
        path.display(),
        bytes(needed_bytes),
        bytes(free)
    );
    Ok(())
}

#[cfg(test)]
mod tests {
    use dvs_shared::{Element, Metric, Space};

    use super::*;

    fn config(shards: u32) -> CollectionConfig {
        let space = Space { dimension: 1536, element: Element::F32, metric: Metric::Cosine };
        let mut config = CollectionConfig::new(space);
        config.shards = shards;
        config
    }

    #[test]
    fn sizes_are_binary_decimal_or_plain() {
        let sizes = ["64MiB", "1.5 GiB", "2GB", "4096"].map(|text| parse_size(text).unwrap());
        assert_eq!(sizes, [64 << 20, 3 << 29, 2_000_000_000, 4096]);
        assert!(parse_size("lots").is_err() && parse_size("99999999TiB").is_err());
    }

    #[test]
    fn needs_stay_in_proportion_at_a_billion_a_shard_and_a_hundred_billion_in_all() {
        let shard = BuildNeeds::of(&config(1), 1_000_000_000);
        assert!((6_144_000_000_000..20_000_000_000_000).contains(&shard.disk_bytes), "{shard:?}");
        assert!((100_000_000_000..400_000_000_000).contains(&shard.memory_bytes), "{shard:?}");
        let all = BuildNeeds::of(&config(100), 100_000_000_000);
        assert_eq!(all.disk_bytes / shard.disk_bytes, 100);
        assert_eq!(BuildNeeds::of(&config(2), u64::MAX).disk_bytes, u64::MAX);
    }

    #[test]
    fn a_build_that_no_disk_holds_is_refused_before_it_starts() {
        let budget = Budget { memory: Some(u64::MAX) };
        let check = |rows, payload_bytes| {
            let survey = Survey { rows, payload_bytes, ..Survey::default() };
            budget.check_build(Path::new("no/such/folder"), &config(100), &survey)
        };
        check(1, 0).unwrap();
        for refusal in [check(100_000_000_000, 0), check(1, 1 << 60)] {
            assert!(refusal.unwrap_err().to_string().contains("not enough disk space"));
        }
    }
}
