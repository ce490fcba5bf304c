//! Points on the earth, and the areas that a filter can ask for. No area includes its edge.

use std::hash::{Hash, Hasher};

use serde_json::{Number, Value};

/// The mean radius.
const EARTH_RADIUS_M: f64 = 6_371_008.8;

/// Bounds are this much wider than computed, so that rounding leaves no point out.
const MARGIN_DEGREES: f64 = 1e-4;

/// A latitude and a longitude, in degrees.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct GeoPoint {
    /// From -90 to 90.
    pub lat: f64,
    /// From -180 to 180.
    pub lon: f64,
}

impl GeoPoint {
    /// `None` unless it is an object with a `lat` and a `lon` in their ranges.
    pub fn of(value: &Value) -> Option<Self> {
        let degrees = |key, most: f64| value.get(key)?.as_f64().filter(|it| it.abs() <= most);
        // Adding zero removes the sign of a zero, so that equal points have equal bits.
        Some(Self { lat: degrees("lat", 90.0)? + 0.0, lon: degrees("lon", 180.0)? + 0.0 })
    }

    /// By the haversine formula.
    pub(crate) fn distance_m(self, other: Self) -> f64 {
        let haversine = |a: f64, b: f64| ((a.to_radians() - b.to_radians()) / 2.0).sin().powi(2);
        let cosines = self.lat.to_radians().cos() * other.lat.to_radians().cos();
        let sum = haversine(self.lat, other.lat) + cosines * haversine(self.lon, other.lon);
        2.0 * sum.sqrt().min(1.0).asin() * EARTH_RADIUS_M
    }
}

impl Eq for GeoPoint {}

impl Hash for GeoPoint {
    fn hash<H: Hasher>(&self, state: &mut H) {
        [self.lat, self.lon].map(f64::to_bits).hash(state);
    }
}

/// A part of the earth.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Area {
    /// Its top left and bottom right corners. It crosses the antimeridian if the left is further
    /// east.
    Box(GeoPoint, GeoPoint),
    /// Its centre, and its radius in metres.
    Circle(GeoPoint, Number),
    /// Its exterior and its holes: closed rings, whose edges are straight on a flat map.
    Polygon(Vec<GeoPoint>, Vec<Vec<GeoPoint>>),
}

impl Area {
    /// Whether `point` is inside.
    pub fn contains(&self, point: GeoPoint) -> bool {
        match self {
            Self::Box(top_left, bottom_right) => {
                let (is_east, is_west) = (point.lon > top_left.lon, point.lon < bottom_right.lon);
                let wraps = top_left.lon > bottom_right.lon;
                (bottom_right.lat < point.lat && point.lat < top_left.lat)
                    && if wraps { is_east || is_west } else { is_east && is_west }
            }
            Self::Circle(centre, radius_m) => Some(point.distance_m(*centre)) < radius_m.as_f64(),
            Self::Polygon(exterior, holes) => {
                encloses(exterior, point) == Some(true)
                    && holes.iter().all(|hole| encloses(hole, point) == Some(false))
            }
        }
    }

    /// Boxes that together hold it, as their south-west and north-east corners. They do not cross
    /// the antimeridian, but may reach beyond the ranges of a point.
    pub fn bounds(&self) -> Vec<[GeoPoint; 2]> {
        let (south, north, west, east) = match self {
            Self::Box(top_left, bottom_right) => {
                let turn = if top_left.lon > bottom_right.lon { 360.0 } else { 0.0 };
                (bottom_right.lat, top_left.lat, top_left.lon, bottom_right.lon + turn)
            }
            Self::Circle(GeoPoint { lat, lon }, radius_m) => {
                let angle = radius_m.as_f64().unwrap_or_default() / EARTH_RADIUS_M;
                let height = angle.to_degrees() + MARGIN_DEGREES;
                let sine = height.to_radians().sin() / lat.to_radians().cos();
                let has_pole = lat.abs() + height >= 90.0;
                let width = if has_pole { 180.0 } else { sine.min(1.0).asin().to_degrees() };
                (lat - height, lat + height, lon - width, lon + width)
            }
            Self::Polygon(exterior, _) => {
                exterior.iter().fold((90.0, -90.0, 180.0, -180.0), |(s, n, w, e), it| {
                    (it.lat.min(s), it.lat.max(n), it.lon.min(w), it.lon.max(e))
                })
            }
        };
        let turned = |turn: f64| {
            let (west, east) = (west + turn - MARGIN_DEGREES, east + turn + MARGIN_DEGREES);
            let corners = [GeoPoint { lat: south, lon: west }, GeoPoint { lat: north, lon: east }];
            (south <= north && west <= 180.0 && east >= -180.0).then_some(corners)
        };
        [-360.0, 0.0, 360.0].into_iter().filter_map(turned).collect()
    }
}

/// Whether a ray due north from `point` crosses the ring an odd number of times. `None` on an edge.
fn encloses(ring: &[GeoPoint], point: GeoPoint) -> Option<bool> {
    let mut is_inside = false;
    for (a, b) in ring.iter().zip(ring.iter().skip(1)) {
        if point.lon < a.lon.min(b.lon) || point.lon > a.lon.max(b.lon) {
            continue;
        }
        let side = (b.lat - a.lat) * (point.lon - a.lon) - (b.lon - a.lon) * (point.lat - a.lat);
        if side == 0.0 && (a.lat.min(b.lat)..=a.lat.max(b.lat)).contains(&point.lat) {
            return None;
        }
        let is_crossed = (a.lon > point.lon) != (b.lon > point.lon);
        is_inside ^= is_crossed && (side > 0.0) == (b.lon > a.lon);
    }
    Some(is_inside)
}
