//! Columns, and figures as people read them.

use spinetail_protocol::Timestamp;
use spinetail_protocol::http::date::format_iso_8601;

use super::output::Output;

/// Stands for a figure that is unknown, or that doesn't apply.
pub(crate) const NONE: &str = "-";

pub(crate) struct Table {
    /// These columns come first, and are flush left.
    words: usize,
    rows: Vec<Vec<String>>,
}

impl Table {
    pub(crate) fn new(words: &[&str], figures: &[&str]) -> Self {
        Self {
            words: words.len(),
            rows: vec![words.iter().chain(figures).map(ToString::to_string).collect()],
        }
    }

    pub(crate) fn push(&mut self, cells: impl IntoIterator<Item = String>) {
        let output = Output::new();
        self.rows.push(cells.into_iter().map(|cell| output.text(&cell).into_owned()).collect());
    }

    /// After an empty line. A table with no rows is left out.
    pub(crate) fn render(&self) -> String {
        let width = |column: usize| self.rows.iter().map(|row| row[column].chars().count()).max();
        let widths: Vec<_> = (0..self.rows[0].len()).filter_map(width).collect();
        let line = |row: &Vec<String>| {
            let cells = row.iter().zip(&widths).enumerate().map(|(column, (cell, &width))| {
                if column < self.words {
                    format!("{cell:width$}")
                } else {
                    format!("{cell:>width$}")
                }
            });
            format!("\n{}", cells.collect::<Vec<_>>().join("  ").trim_end())
        };
        if self.rows.len() == 1 {
            String::new()
        } else {
            self.rows.iter().map(line).collect::<String>() + "\n"
        }
    }
}

pub(crate) fn or_none<T>(value: Option<T>, show: impl FnOnce(T) -> String) -> String {
    value.map_or(NONE.into(), show)
}

pub(crate) fn number(count: impl ToString) -> String {
    count.to_string()
}

pub(crate) fn bytes(count: u64) -> String {
    indicatif::BinaryBytes(count).to_string()
}

pub(crate) fn span(seconds: f64) -> String {
    let whole = seconds as u64;
    match seconds {
        ..=0.0 => "0".into(),
        ..0.001 => format!("{:.0}µs", seconds * 1e6),
        ..0.01 => format!("{:.1}ms", seconds * 1e3),
        ..1.0 => format!("{:.0}ms", seconds * 1e3),
        ..10.0 => format!("{seconds:.1}s"),
        ..60.0 => format!("{whole}s"),
        ..3600.0 => format!("{}m{:02}s", whole / 60, whole % 60),
        ..86_400.0 => format!("{}h{:02}m", whole / 3600, whole / 60 % 60),
        _ => format!("{}d{:02}h", whole / 86_400, whole / 3600 % 24),
    }
}

pub(crate) fn iso_seconds(time: Timestamp) -> String {
    format_iso_8601(time).split('.').take(1).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn words_go_left_and_figures_right() {
        let mut table = Table::new(&["A"], &["TIME"]);
        assert_eq!(table.render(), "");
        for (name, seconds) in [("été", 0.00025), ("b", 0.0), ("c", 3725.0)] {
            table.push([name.into(), span(seconds)]);
        }
        assert_eq!(table.render(), "\nA     TIME\nété  250µs\nb        0\nc    1h02m\n");
    }
}
