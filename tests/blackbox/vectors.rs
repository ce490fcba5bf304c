//! Seeded vectors, their files, and their exact neighbours.

use rand::rngs::StdRng;
use rand::{Rng, SeedableRng};
use serde_json::Value;

/// Whole numbers from 0 to 100, which every element type holds and sums exactly.
pub fn random(rows: usize, dimension: usize, seed: u64) -> Vec<Vec<f32>> {
    let mut random = StdRng::seed_from_u64(seed);
    let mut value = || f32::from(random.random_range(0..=100u8));
    (0..rows).map(|_| (0..dimension).map(|_| value()).collect()).collect()
}

/// The contents of a `.*bin` or `.*vecs` file.
pub fn encode(extension: &str, rows: &[Vec<f32>]) -> Vec<u8> {
    let is_bin = extension.ends_with("bin");
    let header = [rows.len() as u32, rows[0].len() as u32];
    let mut bytes = if is_bin { header.map(u32::to_le_bytes).concat() } else { Vec::new() };
    for row in rows {
        if !is_bin {
            bytes.extend((row.len() as u32).to_le_bytes());
        }
        for &value in row {
            match extension {
                "fbin" | "fvecs" => bytes.extend(value.to_le_bytes()),
                "f16bin" => bytes.extend(half::f16::from_f32(value).to_le_bytes()),
                "u8bin" | "bvecs" => bytes.push(value as u8),
                "i8bin" => bytes.push(value as i8 as u8),
                "ibin" | "ivecs" => bytes.extend((value as i32).to_le_bytes()),
                _ => panic!("{extension}"),
            }
        }
    }
    bytes
}

/// The ids and squared distances of the `k` nearest rows, by distance and then by id.
pub fn nearest(base: &[Vec<f32>], query: &[f32], k: usize) -> (Vec<u64>, Vec<f32>) {
    let distance = |row: &Vec<f32>| row.iter().zip(query).map(|(a, b)| (a - b) * (a - b)).sum();
    let mut all: Vec<(u64, f32)> = (0..).zip(base.iter().map(distance)).collect();
    all.sort_by(|a, b| a.1.total_cmp(&b.1));
    all.into_iter().take(k).unzip()
}

/// The ids in one line of `dvs search`.
pub fn ids(line: &Value) -> Vec<u64> {
    serde_json::from_value(line["ids"].clone()).unwrap()
}
