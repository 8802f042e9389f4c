//! Reads as much Markdown as the manual uses.

use super::*;

pub struct Page {
    pub path: PathBuf,
    /// All that is outside the fenced blocks.
    pub prose: String,
    pub blocks: Vec<Block>,
}

pub struct Block {
    pub language: String,
    pub text: String,
}

impl Page {
    pub fn all() -> Vec<Page> {
        let paths = files("docs", "md").into_iter().chain(["README.md".into()]);
        paths.map(Page::open).collect()
    }

    pub fn open(path: PathBuf) -> Page {
        let (mut prose, mut blocks) = (String::new(), Vec::new());
        let mut open: Option<Block> = None;
        for line in read(&path).split_inclusive('\n') {
            match (line.trim().strip_prefix("```"), &mut open) {
                (Some(language), None) => {
                    let (language, text) = (language.into(), String::new());
                    open = Some(Block { language, text });
                }
                (Some(_), Some(_)) => blocks.extend(open.take()),
                (None, Some(block)) => block.text += line,
                (None, None) => prose += line,
            }
        }
        assert!(open.is_none(), "{}: a block never ends", path.display());
        Page {
            path,
            prose,
            blocks,
        }
    }

    pub fn blocks_in(&self, language: &str) -> Vec<String> {
        let blocks = self
            .blocks
            .iter()
            .filter(|block| block.language == language);
        blocks.map(|block| block.text.clone()).collect()
    }

    /// The pieces of inline code that are `wanted`.
    pub fn spans(&self, wanted: impl Fn(&str) -> bool) -> Vec<String> {
        let spans = self.prose.split('`').skip(1).step_by(2);
        let unwrapped = spans.map(|span| span.split_whitespace().collect::<Vec<_>>().join(" "));
        unwrapped.filter(|span| wanted(span)).collect()
    }

    /// The targets of links and images.
    pub fn links(&self) -> Vec<String> {
        let rests = self.prose.split("](").skip(1);
        rests
            .filter_map(|rest| Some(rest.split_once(')')?.0.into()))
            .collect()
    }

    /// The names that GitHub gives to the headings.
    pub fn anchors(&self) -> impl Iterator<Item = String> {
        let headings = self.prose.lines().filter(|line| line.starts_with('#'));
        headings.map(|heading| {
            let title = heading.trim_start_matches('#').trim().to_lowercase();
            title
                .replace(' ', "-")
                .replace(|c: char| !c.is_alphanumeric() && !"-_".contains(c), "")
        })
    }
}
