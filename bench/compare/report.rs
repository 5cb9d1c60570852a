//! The figures as Markdown tables and a chart.

use std::fmt::Write;

use crate::load::quantile;

/// One value for each round. Times are in microseconds.
#[derive(Default)]
pub struct Figures {
    pub name: &'static str,
    pub cpu: Vec<f64>,
    pub decision: Vec<f64>,
    /// One bare check, timed after each turn of a contender that gets tokens never seen.
    pub signature_check: Vec<f64>,
    pub p50: Vec<f64>,
    pub p99: Vec<f64>,
    pub megabytes: f64,
}

pub struct Target([String; 3]);

impl Target {
    pub fn plain(measure: &str, figure: String) -> Self {
        Self([measure.into(), figure, String::new()])
    }

    pub fn at_most(measure: &str, figure: f64, bound: f64, unit: &str) -> Self {
        Self::judged(measure, format!("{figure:.2}{unit}"), format!("at most {bound}{unit}"), figure <= bound)
    }

    pub fn at_least(measure: &str, figure: f64, bound: f64) -> Self {
        Self::judged(measure, format!("{figure:.1} ×"), format!("at least {bound} ×"), figure >= bound)
    }

    fn judged(measure: &str, figure: String, bound: String, holds: bool) -> Self {
        Self([measure.into(), figure, if holds { bound } else { format!("{bound}: **missed**") }])
    }
}

pub fn print(all: &[Figures], targets: &[Target]) {
    let spread = |values: &[f64], digits: usize| {
        let [low, middle, high] = [0.0, 0.5, 1.0].map(|fraction| quantile(values, fraction));
        if values.is_empty() {
            String::new()
        } else {
            format!("{middle:.digits$} ({low:.digits$}–{high:.digits$})")
        }
    };
    println!(
        "| Contender | CPU per request, µs | The decision alone, µs | p50, µs | p99, µs | Memory, MB |\n|---|--:|--:|--:|--:|--:|"
    );
    for Figures { name, cpu, decision, p50, p99, megabytes, .. } in all {
        println!(
            "| {name} | {} | {} | {} | {} | {megabytes:.0} |",
            spread(cpu, 1),
            spread(decision, 1),
            spread(p50, 0),
            spread(p99, 0)
        );
    }
    println!("\n| Measure | Figure | Target |\n|---|--:|---|");
    targets.iter().for_each(|Target(cells)| println!("| {} |", cells.join(" | ")));
}

pub fn chart(shown: &[&Figures]) -> Result<String, std::fmt::Error> {
    let longest = shown.iter().map(|figures| quantile(&figures.cpu, 0.5)).fold(0.0, f64::max);
    let height = 44 + 26 * shown.len();
    let mut svg = format!(
        r#"<svg xmlns="http://www.w3.org/2000/svg" width="760" height="{height}" font-family="sans-serif" font-size="13">"#
    );
    writeln!(svg, r#"<rect width="760" height="{height}" fill="white"/>"#)?;
    writeln!(svg, r#"<text x="250" y="20" font-weight="bold">CPU per request, µs (less is better)</text>"#)?;
    for (row, figures) in shown.iter().enumerate() {
        let (cpu, y) = (quantile(&figures.cpu, 0.5), 48 + 26 * row);
        let (width, colour) =
            (450.0 * cpu / longest, if figures.name.contains("Portcullis") { "#1d5fbf" } else { "#9aa3ad" });
        writeln!(svg, r#"<text x="242" y="{y}" text-anchor="end">{}</text>"#, figures.name)?;
        writeln!(svg, r#"<rect x="250" y="{}" width="{width:.0}" height="18" fill="{colour}"/>"#, y - 14)?;
        writeln!(svg, r#"<text x="{:.0}" y="{y}">{cpu:.1}</text>"#, 256.0 + width)?;
    }
    Ok(svg + "</svg>\n")
}
