//! What the manual points to exists.

use super::*;

#[test]
fn every_link_leads_to_a_file_and_a_heading() {
    check_pages(Page::links, |page, link| {
        if link.contains("://") {
            return Ok(());
        }
        let (file, anchor) = link.split_once('#').unwrap_or((link, ""));
        let target = match file {
            "" => page.path.clone(),
            _ => page.path.with_file_name("").join(file),
        };
        require(root().join(&target).exists(), "no such file")?;
        require(
            anchor.is_empty() || Page::open(target).anchors().any(|name| name == anchor),
            "no such heading",
        )
    });
}

#[test]
fn every_path_into_the_repository_exists() {
    let is_path = |span: &str| {
        let dirs = ["deploy/", "docs/", "src/", "tests/"];
        dirs.iter().any(|dir| span.starts_with(dir))
    };
    check_pages(
        |page| page.spans(is_path),
        |_, path| require(root().join(path).exists(), "no such file"),
    );
}
