//! A property of generated Map-Servers: whatever a sender signs, with whatever IDs and from
//! whatever address, it reads, changes and ends only what its own entries allow.
//!
//! The insider holds the keys of the first `[[site]]` and the first `[[subscriber]]`.

use std::net::IpAddr;

use rand::rngs::StdRng;
use rand::seq::{IndexedRandom, SliceRandom};
use rand::{Rng, SeedableRng};

use crate::world::*;

const SEEDS: u64 = 100;
const MESSAGES: u64 = 60;
const PARTIES: u8 = 4;
/// Sets the insider's nonces apart, so that its answers can be found wherever they go.
const INSIDER_NONCES: u64 = 0x7e << 56;

fn site_prefix(party: u8) -> EidPrefix {
    prefix(&format!("10.{party}.0.0/16"))
}

struct Case {
    network: Network,
    rng: StdRng,
    entry: Subscriber,
    /// Each honest party's ETR and ITR, and the site that the ITR subscribes to.
    parties: Vec<(usize, usize, EidPrefix)>,
    identities: Vec<Identity>,
}

impl Case {
    fn new(seed: u64) -> Self {
        let (mut network, mut rng) = (Network::new(seed), StdRng::seed_from_u64(seed));
        network.add(rloc(100), server_settings());
        let (mut sites, mut entries, mut parties) = (Vec::new(), Vec::new(), Vec::new());
        let mut identities = Vec::new();
        for party in 0..PARTIES {
            let site_key = key(&format!("site {party}"));
            let mut at_etr = etr_settings(rloc(100), &[&site_prefix(party).to_string()]);
            etr(&mut at_etr).map_servers[0].keys = vec![site_key.clone()];
            sites.push(Site {
                name: party.to_string(),
                prefixes: vec![site_prefix(party)],
                keys: vec![site_key],
                ..server(&mut server_settings()).sites.remove(0)
            });
            let wanted = site_prefix(rng.random_range(1..PARTIES));
            let mut entry = generated_entry(party, wanted, &mut rng);
            let mut at_itr = itr_settings(rloc(100));
            itr(&mut at_itr).resolvers[0].pubsub_keys = entry.pubsub_keys.clone();
            itr(&mut at_itr).resolvers[0].lisp_sec_keys = entry.lisp_sec_keys.clone();
            itr(&mut at_itr).subscribe = vec![wanted];
            let etr = network.add(rloc(10 + party), at_etr);
            let itr = network.add(rloc(20 + party), at_itr);
            let identity = network.nodes[itr].identity;
            entry.xtr_id = rng.random_bool(0.5).then_some(identity.xtr_id);
            entry.site_id = rng.random_bool(0.3).then_some(identity.site_id);
            identities.extend([identity, network.nodes[etr].identity]);
            entries.push(entry);
            match party {
                0 => [etr, itr].into_iter().for_each(|id| network.kill(id)),
                _ => parties.push((etr, itr, wanted)),
            }
        }
        let entry = entries[0].clone();
        entries.shuffle(&mut rng);
        // The first entry with its address takes an unsigned request, so the narrow ones go first.
        entries.sort_by_key(|entry| entry.rlocs[0].prefix_len() < 32);
        network.reconfigure(SERVER, |settings| {
            let server = server(settings);
            (server.sites, server.subscribers) = (sites, entries);
            server.answer_anyone = false;
        });
        network.run(80.0);
        Self {
            network,
            rng,
            entry,
            parties,
            identities,
        }
    }

    /// The honest parties' subscriptions and registrations at the Map-Server.
    fn honest_state(&self) -> Vec<String> {
        let xtr_id =
            |&(_, itr, _): &(usize, usize, EidPrefix)| self.network.nodes[itr].identity.xtr_id;
        let honest_itrs: Vec<XtrId> = self.parties.iter().map(xtr_id).collect();
        let subscriptions = self.network.subscribers(SERVER).into_iter();
        let subscriptions = subscriptions
            .filter(|row| honest_itrs.contains(&row.xtr_id))
            .map(|row| {
                format!(
                    "{} {} {:?} {:?}",
                    row.xtr_id, row.prefix, row.rlocs, row.carved_out
                )
            });
        let sites = self
            .network
            .router(SERVER)
            .sites(Cursor::default(), self.network.now);
        let sites = sites
            .unwrap()
            .rows
            .into_iter()
            .filter(|row| row.site != "0");
        let sites = sites.map(|row| format!("{} {} {:?}", row.prefix, row.state, row.locators));
        subscriptions.chain(sites).collect()
    }

    fn any_address(&mut self) -> IpAddr {
        rloc(
            *[10, 11, 12, 20, 21, 22, 23, 50]
                .choose(&mut self.rng)
                .unwrap(),
        )
    }

    fn any_prefix(&mut self) -> EidPrefix {
        let site = site_prefix(self.rng.random_range(0..PARTIES));
        let choices = [
            site,
            site,
            EidPrefix::host(site.last()),
            site.widened(8),
            site.widened(0),
        ];
        *choices.choose(&mut self.rng).unwrap()
    }

    fn register(&mut self, nonce: Nonce) {
        let locators = vec![Locator::new(self.any_address(), 1, 100)];
        let ttl = *[0, 1440].choose(&mut self.rng).unwrap();
        let register = MapRegister {
            proxy_reply: true,
            merge: self.rng.random(),
            nonce,
            records: vec![Record::positive(self.any_prefix(), locators, ttl)],
            identity: self.identities.choose(&mut self.rng).copied(),
            ..MapRegister::default()
        };
        let bytes = register.encode(&key("site 0"), MacLength::Full);
        let packet = Packet::new(self.any_address(), rloc(100), bytes);
        self.network.deliver_after(DELAY, packet);
    }

    /// Sends a request, and returns the key that signs its Map-Notifies.
    fn request(&mut self, nonce: Nonce) -> Option<Key> {
        let lisp_sec_key = self.entry.lisp_sec_keys.first().cloned();
        let lisp_sec_key = lisp_sec_key.filter(|_| self.rng.random_bool(0.8));
        // A request without LISP-SEC is not signed. Its address is all that names its entry.
        let from = lisp_sec_key
            .as_ref()
            .map_or(rloc(20), |_| self.any_address());
        let itr_rlocs = [
            from.into(),
            from.into(),
            self.any_address().into(),
            Address::None,
        ];
        let identity = self.identities.choose(&mut self.rng).copied();
        let request = MapRequest {
            nonce,
            itr_rlocs: Vec::from_iter(itr_rlocs.choose(&mut self.rng).cloned()),
            records: vec![RequestRecord {
                prefix: self.any_prefix().into(),
                notify: self.rng.random_bool(0.8),
            }],
            identity: identity.filter(|_| self.rng.random_bool(0.9)),
            ..MapRequest::default()
        };
        let mut packet = encapsulated(from, rloc(100), request.encode());
        let mut pubsub_key = self.entry.pubsub_keys.first().cloned();
        if let Some(key) = lisp_sec_key {
            let (otk, mut ecm) = (Otk::new(self.rng.random()), packet.ecm().unwrap());
            ecm.security = Some(EcmSecurity::request(&otk, nonce, &key));
            (packet.bytes, pubsub_key) = (ecm.encode(), Some(otk.pubsub_key(nonce)));
        }
        self.network.deliver_after(DELAY, packet);
        pubsub_key
    }

    /// Acks the Map-Notifies that the insider drew, and returns the mappings that it was told.
    fn take_answers(&mut self, pubsub_key: Option<&Key>) -> Vec<EidPrefix> {
        let mut told = Vec::new();
        for packet in std::mem::take(&mut self.network.sent) {
            let (nonce, records) = match (packet.reply(), packet.notify()) {
                (Some(reply), _) => (reply.nonce, reply.records),
                (_, Some(notify)) => (notify.nonce, notify.records),
                _ => continue,
            };
            if nonce.0 >> 48 != INSIDER_NONCES >> 48 {
                continue;
            }
            let positive = records.iter().filter(|record| !record.locators.is_empty());
            told.extend(positive.filter_map(|record| record.prefix.eid_prefix()));
            if let (Some(notify), Some(key)) = (packet.notify(), pubsub_key) {
                let ack = notify.encode_ack(key, MacLength::Full);
                let ack = Packet::new(packet.to.ip(), rloc(100), ack);
                self.network.deliver_after(DELAY, ack);
            }
        }
        told
    }
}

/// Entries with LISP-SEC may share their addresses. A pre-shared key needs an address of its own.
fn generated_entry(party: u8, wanted: EidPrefix, rng: &mut StdRng) -> Subscriber {
    let (lisp_sec, keys) = (
        rng.random_bool(0.6),
        vec![key(&format!("subscriber {party}"))],
    );
    let shared = lisp_sec && rng.random_bool(0.7);
    let others = (0..PARTIES)
        .map(site_prefix)
        .filter(|_| rng.random_bool(0.3));
    Subscriber {
        prefixes: others.chain([wanted]).collect(),
        rlocs: vec![match shared {
            true => "192.0.2.0/24".parse().unwrap(),
            false => rloc(20 + party).into(),
        }],
        lisp_sec_keys: if lisp_sec { keys.clone() } else { vec![] },
        pubsub_keys: if lisp_sec { vec![] } else { keys },
        ..Subscriber::default()
    }
}

#[test]
fn a_sender_reads_changes_and_ends_only_what_its_own_entries_allow() {
    let mut mappings_told = 0;
    for seed in 0..SEEDS {
        let mut case = Case::new(seed);
        let before = case.honest_state();
        assert_eq!(
            before.len(),
            2 * case.parties.len(),
            "seed {seed}: {before:?}"
        );
        for count in 0..MESSAGES {
            let nonce = Nonce(INSIDER_NONCES + (count << 32));
            if case.rng.random_bool(0.3) {
                case.register(nonce);
            }
            let pubsub_key = case.request(nonce);
            case.network.run(MOMENT);
            for told in case.take_answers(pubsub_key.as_ref()) {
                // As an ETR it also gets move notices about its own site.
                let allowed = (case.entry.prefixes.iter().chain([&site_prefix(0)]))
                    .any(|own| own.covers(told));
                assert!(allowed, "seed {seed}, message {count}: it read {told}");
                mappings_told += 1;
            }
            case.network.run(MOMENT);
            assert_eq!(case.honest_state(), before, "seed {seed}, message {count}");
        }
        for (index, &(etr, ..)) in case.parties.iter().enumerate() {
            case.network
                .set_addresses(etr, vec![rloc(31 + index as u8)]);
        }
        case.network.run(1.0);
        for &(_, itr, wanted) in &case.parties {
            let party = (0..PARTIES)
                .find(|&party| site_prefix(party) == wanted)
                .unwrap();
            let route = case.network.route(itr, &wanted.first().address.to_string());
            assert_eq!(route, to(30 + party), "seed {seed}");
        }
    }
    assert!(
        mappings_told > SEEDS,
        "the insider's own rights were exercised"
    );
}
