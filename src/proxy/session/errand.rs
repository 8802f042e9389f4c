//! Commands that the proxy runs on a client's behalf.

use super::{Session, intake};
use crate::proxy::wave::{Place, TooMuch, Wave};
use crate::resp::{OwnedReply, Replies, Reply, Request, Requests};

impl Session {
    /// Runs a wave that the proxy made up on the client's behalf, with the usual retries.
    pub async fn errand(&mut self, wave: &mut Wave) -> Replies {
        let piece = wave.whole();
        match Box::pin(self.run_piece(wave, piece, false)).await {
            Ok(answers) => answers.into_replies(wave),
            Err(TooMuch(_)) => unreachable!("only a piece that may shrink is too much"),
        }
    }

    /// Runs one command wherever it would go by itself.
    pub async fn forward(&mut self, request: Request<'_>) -> OwnedReply {
        let view = self.view.clone();
        let mut wave = Wave::new(view.catalog.clone());
        intake::add(&mut wave, request, view.catalog.lookup(request), &view);
        only(&self.errand(&mut wave).await)
    }

    pub async fn forward_args<A: AsRef<[u8]>>(&mut self, args: &[A]) -> OwnedReply {
        self.forward(Requests::of(args).get(0)).await
    }

    /// Runs one command for `slot` at `place`.
    pub async fn forward_to(
        &mut self,
        request: Request<'_>,
        slot: Option<u16>,
        place: Place,
    ) -> OwnedReply {
        let catalog = self.view.catalog.clone();
        let mut wave = Wave::new(catalog.clone());
        wave.push(request, catalog.lookup(request), slot, place);
        only(&self.errand(&mut wave).await)
    }
}

fn only(replies: &Replies) -> OwnedReply {
    replies
        .last()
        .map(Reply::to_owned)
        .expect("an errand has a reply for each command")
}
