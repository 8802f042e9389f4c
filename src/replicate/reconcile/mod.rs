//! replicate/reconcile
