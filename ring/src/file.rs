//! Ring files: gzip around `R1NG`, a format version, JSON and a table of device ids.
//!
//! Once inflated, a file starts with `R1NG` and a 2-byte version. Lengths and offsets are big-endian.
//!
//! - Version 1 has a 4-byte length, that much JSON with the devices and the ring's shape, and then
//!   the table: a row of 2-byte device ids for each replica, in the byte order that the JSON names.
//! - Version 2 has named sections, each an 8-byte length and its content. A JSON index gives their
//!   offsets, and the file's last 16 bytes give the index's.
//!
//! We inflate the whole file, so gzip's checksum covers every byte, and version 2's per-section
//! digests, which serve readers that seek, add nothing.

use std::collections::HashMap;
use std::fs::{self, File};
use std::io::{self, Read, Seek, Write};
use std::ops::Range;
use std::path::Path;

use flate2::Compression;
use flate2::read::GzDecoder;
use flate2::write::GzEncoder;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use spinetail_protocol::Endpoint;

use crate::ring::{Ring, Table};
use crate::{RingDefect, RingDevice, RingError};

const MAGIC: &[u8; 4] = b"R1NG";
/// Room for 2^24 partitions with 30 replicas.
const MAX_INFLATED_BYTES: u64 = 1 << 30;
const MAX_JSON_BYTES: usize = 64 << 20;
/// Room for 100,000 devices. A value takes far more memory than its text.
const MAX_JSON_VALUES: usize = 1_500_000;

#[derive(Deserialize, Serialize)]
struct DeviceRecord {
    id: u32,
    region: u32,
    zone: u32,
    device: String,
    ip: String,
    port: u16,
    replication_ip: Option<String>,
    replication_port: Option<u16>,
    #[serde(default)]
    weight: f64,
}

#[derive(Deserialize, Serialize)]
struct HeaderV1 {
    devs: Vec<Option<DeviceRecord>>,
    part_shift: u8,
    next_part_power: Option<u8>,
    replica_count: u32,
    byteorder: Option<String>,
}

#[derive(Deserialize)]
struct HeaderV2 {
    part_shift: u8,
    next_part_power: Option<u8>,
    dev_id_bytes: usize,
}

impl Ring {
    pub fn load(path: &Path) -> Result<Self, RingError> {
        let ring = File::open(path)
            .map_err(RingDefect::from)
            .and_then(check_inflated_size)
            .and_then(Self::decode);
        ring.map_err(|defect| RingError::Unusable { path: path.into(), defect })
    }

    pub fn decode(compressed: impl Read) -> Result<Self, RingDefect> {
        let mut file = GzDecoder::new(compressed).take(MAX_INFLATED_BYTES);
        let mut bytes = vec![0; 6];
        file.read_exact(&mut bytes)?;
        let decode = match (bytes.starts_with(MAGIC), u16::from_be_bytes([bytes[4], bytes[5]])) {
            (true, 1) => decode_v1,
            (true, 2) => decode_v2,
            (true, newer @ 3..) => return Err(RingDefect::NewerFormat(newer)),
            _ => return Err(RingDefect::NotARing),
        };
        file.read_to_end(&mut bytes)?;
        if file.limit() == 0 { Err(RingDefect::TooLarge) } else { decode(bytes) }
    }

    /// Replaces `path` in one step with a version 1 file.
    #[expect(clippy::disallowed_methods, reason = "a ring is on no storage device")]
    pub fn save(&self, path: &Path) -> io::Result<()> {
        let partial = path.with_extension("partial");
        let mut file = GzEncoder::new(File::create(&partial)?, Compression::default());
        file.write_all(&self.encode_v1()?)?;
        file.finish()?.sync_all()?;
        fs::rename(partial, path)
    }

    fn encode_v1(&self) -> io::Result<Vec<u8>> {
        let header = serde_json::to_vec(&HeaderV1 {
            devs: self.devices.iter().map(|slot| slot.as_ref().map(DeviceRecord::new)).collect(),
            part_shift: 32 - self.part_power(),
            next_part_power: self.next_part_power(),
            replica_count: self.replica_count().ceil() as u32,
            byteorder: Some("big".into()),
        })?;
        let length = u32::try_from(header.len()).map_err(io::Error::other)?;
        let mut bytes = [&MAGIC[..], &[0, 1], &length.to_be_bytes(), &header].concat();
        for id in self.table.ids() {
            bytes.extend(u16::try_from(id).map_err(io::Error::other)?.to_be_bytes());
        }
        Ok(bytes)
    }
}

/// Inflates the file without keeping any of it, so that one which is too large costs no memory.
fn check_inflated_size(mut file: File) -> Result<File, RingDefect> {
    let mut inflated = GzDecoder::new(&file).take(MAX_INFLATED_BYTES);
    // Decoding will hit any error again, and can describe it better.
    let _ = io::copy(&mut inflated, &mut io::sink());
    if inflated.limit() == 0 {
        return Err(RingDefect::TooLarge);
    }
    file.rewind()?;
    Ok(file)
}

fn decode_v1(bytes: Vec<u8>) -> Result<Ring, RingDefect> {
    let header_at = blob::<4>(&bytes, 6)?;
    let header: HeaderV1 = json(&bytes[header_at.clone()])?;
    let part_power = part_power(header.part_shift)?;
    let rows = |count: u32| u128::from(count) * (2 << part_power);
    let table_at = header_at.end..bytes.len();
    // Only the last row may be short.
    if (table_at.len() as u128) < rows(header.replica_count.saturating_sub(1)) {
        return Err(RingDefect::Truncated);
    } else if table_at.len() as u128 > rows(header.replica_count) {
        return Err(RingDefect::Damaged("more assignments than replicas".into()));
    }
    let mut table = table(bytes, table_at, 2)?;
    if header.byteorder.map_or(cfg!(target_endian = "little"), |order| order == "little") {
        table.bytes.chunks_exact_mut(2).for_each(<[u8]>::reverse);
    }
    Ring::new(devices(header.devs)?, table, part_power, header.next_part_power)
}

fn decode_v2(bytes: Vec<u8>) -> Result<Ring, RingDefect> {
    // The file ends with the offset of its index: inflated, then compressed.
    let index_at = number::<8>(&bytes, bytes.len().saturating_sub(16))?;
    let index: HashMap<String, Vec<serde_json::Value>> =
        json(&bytes[blob::<8>(&bytes, index_at)?])?;
    let section = |name: &str| {
        let start = index.get(name).and_then(|entry| entry.get(1)?.as_u64()?.try_into().ok());
        blob::<8>(&bytes, start.ok_or_else(|| RingDefect::Damaged(format!("no {name}")))?)
    };
    let header: HeaderV2 = json(&bytes[section("swift/ring/metadata")?])?;
    let devices = devices(json(&bytes[section("swift/ring/devices")?])?)?;
    let table_at = section("swift/ring/assignments")?;
    let table = table(bytes, table_at, header.dev_id_bytes)?;
    Ring::new(devices, table, part_power(header.part_shift)?, header.next_part_power)
}

/// The big-endian number of `WIDTH` bytes at `at`.
fn number<const WIDTH: usize>(bytes: &[u8], at: usize) -> Result<usize, RingDefect> {
    let digits = bytes.get(at..).and_then(<[u8]>::first_chunk::<WIDTH>);
    let digits = digits.ok_or(RingDefect::Truncated)?;
    let number = digits.iter().fold(0, |number, &byte| number << 8 | u64::from(byte));
    number.try_into().map_err(|_| RingDefect::TooLarge)
}

/// Reads the length at `at`, and returns the range of that many bytes after it.
fn blob<const WIDTH: usize>(bytes: &[u8], at: usize) -> Result<Range<usize>, RingDefect> {
    let length = number::<WIDTH>(bytes, at)?;
    let start = at + WIDTH;
    if length <= bytes.len() - start {
        Ok(start..start + length)
    } else {
        Err(RingDefect::Truncated)
    }
}

fn json<T: DeserializeOwned>(bytes: &[u8]) -> Result<T, RingDefect> {
    let values = || bytes.iter().filter(|&&byte| byte == b',').count();
    if bytes.len() > MAX_JSON_BYTES || values() > MAX_JSON_VALUES {
        return Err(RingDefect::TooLarge);
    }
    serde_json::from_slice(bytes).map_err(|error| RingDefect::Damaged(error.to_string()))
}

fn part_power(part_shift: u8) -> Result<u8, RingDefect> {
    32u8.checked_sub(part_shift).ok_or_else(|| RingDefect::Damaged("part_shift is over 32".into()))
}

/// Cuts the table out of the inflated file, without a second copy.
fn table(mut bytes: Vec<u8>, at: Range<usize>, id_bytes: usize) -> Result<Table, RingDefect> {
    if ![1, 2, 4, 8].contains(&id_bytes) {
        return Err(RingDefect::Damaged(format!("device ids of {id_bytes} bytes")));
    } else if !at.len().is_multiple_of(id_bytes) {
        return Err(RingDefect::Truncated);
    }
    bytes.truncate(at.end);
    bytes.drain(..at.start);
    bytes.shrink_to_fit();
    Ok(Table { bytes, id_bytes })
}

fn devices(records: Vec<Option<DeviceRecord>>) -> Result<Vec<Option<RingDevice>>, RingDefect> {
    records.into_iter().map(|slot| slot.map(DeviceRecord::into_device).transpose()).collect()
}

impl DeviceRecord {
    fn new(device: &RingDevice) -> Self {
        Self {
            id: device.id,
            region: device.region,
            zone: device.zone,
            device: device.name.clone(),
            ip: device.address.host.clone(),
            port: device.address.port,
            replication_ip: Some(device.replication_address.host.clone()),
            replication_port: Some(device.replication_address.port),
            weight: device.weight,
        }
    }

    fn into_device(self) -> Result<RingDevice, RingDefect> {
        let endpoint = |host: &str, port| {
            let bad_host = || RingDefect::Damaged(format!("device {} is on {host:?}", self.id));
            Endpoint::new(host, port).ok_or_else(bad_host)
        };
        let replication_host = self.replication_ip.as_deref().filter(|host| !host.is_empty());
        Ok(RingDevice {
            id: self.id,
            region: self.region,
            zone: self.zone,
            address: endpoint(&self.ip, self.port)?,
            replication_address: endpoint(
                replication_host.unwrap_or(&self.ip),
                self.replication_port.unwrap_or(self.port),
            )?,
            name: self.device,
            weight: self.weight,
        })
    }
}
