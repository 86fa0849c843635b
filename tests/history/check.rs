//! Reads a history of calls as JSON from standard input, and fails unless it is linearizable.

mod model;

fn main() -> anyhow::Result<()> {
    let history: Vec<model::Call> = serde_json::from_reader(std::io::stdin().lock())?;
    model::check(&history).map_err(anyhow::Error::msg)
}
