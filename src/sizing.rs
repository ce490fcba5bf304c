//! The model behind `dvs plan`: from what a point costs to shards, nodes and rebuild time.

use anyhow::{Context, Result};
use dvs_coordinator::DEFAULT_SPLIT_POINTS;
use dvs_shared::{CollectionConfig, ComponentBytes, Element, MAX_SHARDS};
use serde::Serialize;

use crate::budget::{MIB, estimate, fullest_shard};
use crate::terminal::{bytes, counted};
use crate::vectors::{self, FirstDense};

const MAX_SHARD_POINTS: u64 = 1_000_000_000;
/// The share of a node's memory and disk that a plan may fill.
const FILL: f64 = 0.85;
/// A process that searches a tiny collection on two cores.
const PROCESS_BYTES: u64 = 25 * MIB;
/// A shard's buffer of unmerged writes, when it is full and a frozen one is being merged.
const BUFFER_BYTES: u64 = 256 * MIB;
/// How much longer the gap between two neighbours' slots gets when the points double.
const GAP_BITS_A_DOUBLING: f64 = 0.25;
/// How much longer each point takes to build when the points double.
const TIME_A_DOUBLING: f64 = 1.05;

#[derive(Clone, Copy, Debug)]
pub struct Node {
    pub memory_bytes: u64,
    pub disk_bytes: u64,
    pub cores: u32,
}

pub struct SampleBuild {
    pub points: u64,
    pub bytes: ComponentBytes,
    pub core_seconds: f64,
}

/// What each further point costs in a shard of `points`.
#[derive(Clone, Copy, Debug)]
pub struct Costs {
    points: u64,
    is_measured: bool,
    disk_bytes: f64,
    /// Codebooks and tables, which a shard has whatever its size.
    fixed_disk_bytes: f64,
    core_seconds: f64,
}

impl Costs {
    /// For vectors that do not compress, on a core like that of docs/benchmarks.md.
    pub fn assumed(config: &CollectionConfig) -> Self {
        let (space, points) = (config.space, 1_000_000);
        let index = estimate(config, points);
        let beside_vector = f64::from(index.code_bytes) + 1.5 * f64::from(index.degree) + 8.0;
        Self {
            points,
            is_measured: false,
            disk_bytes: space.vector_bytes() as f64 + beside_vector,
            fixed_disk_bytes: 768.0 * space.dimension as f64,
            core_seconds: 10e-6 + 0.8e-6 * space.dimension as f64,
        }
    }

    pub fn measured(small: &SampleBuild, large: &SampleBuild) -> Self {
        let (small_bytes, large_bytes) = (small.bytes.total() as f64, large.bytes.total() as f64);
        let slope = (large_bytes - small_bytes) / (large.points - small.points) as f64;
        let disk_bytes = slope.clamp(1.0, (large_bytes / large.points as f64).max(1.0));
        Self {
            points: large.points,
            is_measured: true,
            disk_bytes,
            fixed_disk_bytes: large_bytes - disk_bytes * large.points as f64,
            core_seconds: large.core_seconds / large.points as f64,
        }
    }
}

/// Sizes are of one copy of the collection, unless they are a node's.
#[derive(Clone, Copy, Debug, Serialize)]
pub struct Plan {
    pub points: u64,
    /// With `element`, of the first dense vector.
    pub dimension: Option<usize>,
    pub element: Option<Element>,
    pub degree: u32,
    pub code_bytes: u32,
    pub sample_points: Option<u64>,
    pub raw_bytes: u64,
    pub disk_bytes: u64,
    pub bytes_per_point: f64,
    /// When serving, without the cache.
    pub ram_bytes: u64,
    pub cache_bytes: u64,
    pub shards: u32,
    pub replicas: u32,
    pub nodes: u64,
    /// Of the fullest node, while it rebuilds one shard.
    pub node_ram_bytes: u64,
    pub node_disk_bytes: u64,
    pub shard_rebuild_seconds: f64,
    pub rebuild_seconds: f64,
}

impl Plan {
    /// Without a number of `shards`, it takes the one that needs the fewest nodes.
    pub fn new(
        config: &CollectionConfig,
        costs: &Costs,
        points: u64,
        shards: Option<u32>,
        replicas: u32,
        node: Node,
    ) -> Result<Self> {
        // Larger shards would be split as soon as they are loaded.
        let stay_whole =
            |shards: &u32| fullest_shard(points, (*shards).into()) <= DEFAULT_SPLIT_POINTS;
        let fewest = (1..MAX_SHARDS).find(stay_whole).unwrap_or(MAX_SHARDS);
        let most = fewest.saturating_mul(2).min(MAX_SHARDS);
        let best = |range: std::ops::RangeInclusive<u32>| {
            let plans = range
                .filter_map(|shards| Self::with(config, costs, points, shards, replicas, node));
            plans.min_by_key(|plan| plan.nodes)
        };
        let plan = match shards {
            Some(shards) => best(shards..=shards),
            None => best(fewest..=most).or_else(|| {
                let least = (most..=MAX_SHARDS).find(|it| best(*it..=*it).is_some())?;
                best(least..=(2 * least).min(MAX_SHARDS))
            }),
        };
        plan.with_context(|| {
            let shards = shards.unwrap_or(MAX_SHARDS).into();
            let shard = estimate(config, fullest_shard(points, shards));
            format!(
                "with {}, each has {} (the most is a billion), and takes {} of RAM and {} of disk \
                 to rebuild; use more shards, or larger --node-memory and --node-disk",
                counted(shards, "shard"),
                counted(points.div_ceil(shards), "point"),
                bytes(shard.serving_ram_bytes.saturating_add(shard.least_build_memory_bytes)),
                bytes(shard.build_disk_bytes)
            )
        })
    }

    /// `None` if a node cannot hold one shard and rebuild it.
    fn with(
        config: &CollectionConfig,
        costs: &Costs,
        points: u64,
        shards: u32,
        replicas: u32,
        node: Node,
    ) -> Option<Self> {
        let shard_points =
            Some(points.div_ceil(shards.into())).filter(|it| *it <= MAX_SHARD_POINTS)?;
        let shard = estimate(config, shard_points);
        let doublings = (shard_points as f64 / costs.points as f64).log2().max(0.0);
        let growth_bytes = doublings * GAP_BITS_A_DOUBLING * f64::from(shard.degree) / 8.0;
        let shard_disk_bytes = (costs.fixed_disk_bytes
            + (costs.disk_bytes + growth_bytes) * shard_points as f64)
            as u64;
        let shard_ram_bytes =
            shard.serving_ram_bytes + shard.cache_bytes + BUFFER_BYTES.min(shard_disk_bytes);

        // Each node keeps room to rebuild one shard beside all that it serves.
        let spare_ram_bytes = PROCESS_BYTES + shard.least_build_memory_bytes;
        let spare_disk_bytes = shard.build_disk_bytes.max(2 * shard_disk_bytes);
        let fitting = |has: u64, spare: u64, each: u64| {
            ((has as f64 * FILL) as u64).saturating_sub(spare) / each.max(1)
        };
        let most_a_node = fitting(node.memory_bytes, spare_ram_bytes, shard_ram_bytes)
            .min(fitting(node.disk_bytes, spare_disk_bytes, shard_disk_bytes));
        if most_a_node == 0 {
            return None;
        }
        let copies = u64::from(shards * replicas);
        let nodes = copies.div_ceil(most_a_node).max(replicas.into());
        let a_node = copies.div_ceil(nodes);

        let core_seconds =
            costs.core_seconds * TIME_A_DOUBLING.powf(doublings) * shard_points as f64;
        let shard_rebuild_seconds = core_seconds / f64::from(node.cores);
        let disk_bytes = shard_disk_bytes * u64::from(shards);
        let FirstDense { dimension, element, .. } = FirstDense::of(&config.schema());
        Some(Self {
            points,
            dimension,
            element,
            degree: shard.degree,
            code_bytes: shard.code_bytes,
            sample_points: costs.is_measured.then_some(costs.points),
            raw_bytes: points * vectors::dense_bytes(&config.schema()),
            disk_bytes,
            bytes_per_point: disk_bytes as f64 / points as f64,
            ram_bytes: PROCESS_BYTES + shard.serving_ram_bytes * u64::from(shards),
            cache_bytes: shard.cache_bytes * u64::from(shards),
            shards,
            replicas,
            nodes,
            node_ram_bytes: spare_ram_bytes + a_node * shard_ram_bytes,
            node_disk_bytes: spare_disk_bytes + a_node * shard_disk_bytes,
            shard_rebuild_seconds,
            rebuild_seconds: shard_rebuild_seconds * f64::from(shards),
        })
    }
}

#[cfg(test)]
mod tests {
    use dvs_shared::{MAX_DIMENSION, Metric, Space};

    use super::*;

    const NODE: Node = Node { memory_bytes: 256 << 30, disk_bytes: 8 << 40, cores: 32 };

    fn plan(points: u64, dimension: usize, shards: Option<u32>, node: Node) -> Result<Plan> {
        let space = Space { dimension, element: Element::F32, metric: Metric::L2 };
        let config = CollectionConfig::new(space);
        Plan::new(&config, &Costs::assumed(&config), points, shards, 3, node)
    }

    #[test]
    fn a_billion_points_fit_one_shard_and_one_more_does_not() {
        let one = plan(1_000_000_000, 128, Some(1), NODE).unwrap();
        assert_eq!((one.raw_bytes, one.nodes), (512_000_000_000, 3));
        assert!((512.0..700.0).contains(&one.bytes_per_point), "{one:?}");
        assert!((32_000_000_000..38_000_000_000).contains(&one.ram_bytes), "{one:?}");
        assert!(plan(1_000_000_001, 128, Some(1), NODE).is_err());
    }

    #[test]
    fn a_hundred_billion_points_fit_the_nodes_that_the_plan_names() {
        let all = plan(100_000_000_000, 1536, None, NODE).unwrap();
        assert_eq!(all.raw_bytes, 614_400_000_000_000);
        assert!(all.node_ram_bytes <= NODE.memory_bytes && all.node_disk_bytes <= NODE.disk_bytes);
        assert!(all.nodes * NODE.disk_bytes >= 3 * all.disk_bytes, "{all:?}");
        assert!(all.nodes * NODE.memory_bytes >= 3 * all.ram_bytes, "{all:?}");
    }

    #[test]
    fn the_largest_inputs_give_a_plan_or_a_refusal() {
        let vast = Node { memory_bytes: u64::MAX, disk_bytes: u64::MAX, cores: 1 };
        let largest = plan(1_024_000_000_000, MAX_DIMENSION, None, vast).unwrap();
        assert_eq!((largest.shards, largest.raw_bytes), (1024, 1_024_000_000_000 * 65_536));
        assert!(plan(1_000_000_000_000_000, MAX_DIMENSION, None, vast).is_err());
    }

    #[test]
    fn what_a_shard_has_whatever_its_size_is_not_multiplied() {
        let build = |points: u64| SampleBuild {
            points,
            bytes: ComponentBytes { vectors: 100 * points, codes: 500_000, ..Default::default() },
            core_seconds: 1.0,
        };
        let costs = Costs::measured(&build(1000), &build(4000));
        assert_eq!((costs.disk_bytes, costs.fixed_disk_bytes), (100.0, 500_000.0));
    }
}
