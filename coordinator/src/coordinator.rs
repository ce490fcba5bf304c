//! A running coordinator. It holds no state of its own, so any number can run.

use std::sync::Arc;

use dvs_cluster::{Catalog, LeasedKey, Peers, Task};
use dvs_shared::Client;
use dvs_shared::service::{CoordinatorLink, CoordinatorService};
use tarpc::server::Serve;

use crate::controller::{Controller, ControllerSettings};
use crate::http::ReplicaSource;
use crate::routing::Router;
use crate::service::Service;
use crate::status;

/// Answers clients, and acts as the controller whenever it is elected.
pub struct Coordinator {
    service: Service,
    registration: LeasedKey,
    election: LeasedKey,
    controller: Task,
}

impl Coordinator {
    /// `address` names it in the cluster's status. `settings` apply while it is the controller.
    pub fn start(
        catalog: Catalog,
        peers: Peers,
        address: &str,
        settings: ControllerSettings,
    ) -> Self {
        let registration = LeasedKey::of_coordinator(&catalog, address);
        let election = LeasedKey::of_controller(&catalog, address);
        let router = Arc::new(Router::new(catalog, peers));
        let controller =
            Task::spawn(Controller::new(router.clone(), settings).run(election.term()));
        Self { service: Service(router), registration, election, controller }
    }

    /// Its service, for a [`Listener`](dvs_shared::transport::Listener) to offer.
    pub fn link(&self) -> CoordinatorLink {
        let service = self.service.clone();
        CoordinatorLink::in_process(move |context, call| {
            service.clone().serve().serve(context, call)
        })
    }

    /// A client within this process.
    pub fn client(&self) -> Client {
        Client::over(self.link())
    }

    /// Asks every node about its replicas, for `/metrics`.
    pub fn replica_source(&self) -> ReplicaSource {
        let router = Arc::clone(&self.service.0);
        Arc::new(move || {
            let router = Arc::clone(&router);
            Box::pin(async move { status::metrics(&router).await })
        })
    }

    /// Resigns, so that another coordinator need not wait for the lease to end.
    pub async fn stop(self) {
        self.controller.stop().await;
        tokio::join!(self.election.leave(), self.registration.leave());
    }
}
