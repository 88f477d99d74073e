//! Bar charts, as SVG. Each load has a panel and a scale of its own.

use std::fs;

use crate::comparison::{Comparison, ServerResult, with_commas};

const DIRECTORY: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/../docs/charts");
const CHARTS: [(&str, &[&str]); 3] = [
    ("headline", &["get-4k", "put-4k", "get-4m", "put-4m"]),
    ("reads", &["connect", "cold-4k", "cold-4m", "list"]),
    ("writes", &["put-listed", "put-fragment", "delete", "row"]),
];
const PANEL_WIDTH: usize = 420;
const LABEL_WIDTH: usize = 76;
const LONGEST_BAR: f64 = 215.0;
const LINE: usize = 24;

/// Draws each chart whose loads are all among `comparisons`.
pub(crate) fn draw_all(comparisons: &[Comparison]) -> std::io::Result<()> {
    for (name, loads) in CHARTS {
        let find = |load: &&str| comparisons.iter().find(|comparison| comparison.name == *load);
        if let Some(panels) = loads.iter().map(find).collect::<Option<Vec<_>>>() {
            fs::create_dir_all(DIRECTORY)?;
            fs::write(format!("{DIRECTORY}/{name}.svg"), chart(&panels))?;
        }
    }
    Ok(())
}

fn chart(comparisons: &[&Comparison]) -> String {
    let mut body = String::new();
    let mut top = LINE / 2;
    for pair in comparisons.chunks(2) {
        for (comparison, left) in pair.iter().zip([0, PANEL_WIDTH]) {
            body +=
                &format!("<g transform=\"translate({left} {top})\">\n{}</g>\n", panel(comparison));
        }
        top +=
            LINE * (2 + pair.iter().map(|comparison| comparison.results.len()).max().unwrap_or(0));
    }
    let width = 2 * PANEL_WIDTH;
    let height = top + LINE / 2;
    format!(
        "<svg xmlns=\"http://www.w3.org/2000/svg\" width=\"{width}\" height=\"{height}\" \
         font-family=\"sans-serif\" font-size=\"13\" fill=\"#1f2328\">\n\
         <rect width=\"100%\" height=\"100%\" fill=\"#fff\"/>\n{body}\
         <text x=\"16\" y=\"{top}\" fill=\"#59636e\">Requests a second on one CPU, and multiples of stock Swift. \
         nginx and fio are no Swift nodes.</text>\n</svg>\n"
    )
}

fn panel(comparison: &Comparison) -> String {
    let most = comparison.results.iter().map(|result| result.median.per_second).fold(0.0, f64::max);
    let mut svg =
        format!("<text x=\"16\" y=\"16\" font-weight=\"bold\">{}</text>\n", comparison.title);
    for (line, ServerResult { label, median: round }) in (1..).zip(&comparison.results) {
        let colour = match *label {
            "stock" => "#d1873b",
            "nginx" | "fio" => "#b8bfc7",
            "fs" => "#5b9bd5",
            _ => "#1f5fa8",
        };
        let top = line * LINE + 2;
        let length = (LONGEST_BAR * round.per_second / most).max(1.0);
        let baseline = top + 14;
        let ratio = comparison.ratio(round);
        let multiple = match ratio {
            _ if line == 1 => String::new(),
            ..10.0 => format!(" · {ratio:.1}×"),
            _ => format!(" · {ratio:.0}×"),
        };
        svg += &format!(
            "<text x=\"16\" y=\"{baseline}\">{label}</text>\
             <rect x=\"{LABEL_WIDTH}\" y=\"{top}\" width=\"{length:.0}\" height=\"18\" fill=\"{colour}\"/>\
             <text x=\"{:.0}\" y=\"{baseline}\">{}{multiple}</text>\n",
            LABEL_WIDTH as f64 + length + 6.0,
            with_commas(round.per_second),
        );
    }
    svg
}
