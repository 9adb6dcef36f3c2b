//! The value types: their text forms, order and arithmetic.

use waypost_wire::{Address, Algorithm, Eid, EidPrefix, Nonce, Otk, Prefix, XtrId};

use crate::{identity, ip, key, prefix};

#[test]
fn text_forms_read_back() {
    for text in [
        "10.0.0.0/24",
        "[7]10.0.0.0/24",
        "[7]2001:db8::/32",
        "0.0.0.0/0",
    ] {
        let json = serde_json::to_string(&prefix(text)).unwrap();
        assert_eq!(json, format!("\"{text}\""));
        assert_eq!(
            serde_json::from_str::<EidPrefix>(&json).unwrap(),
            prefix(text)
        );
    }
    assert_eq!("[7]::1".parse::<Eid>().unwrap().to_string(), "[7]::1");
    assert_eq!(Nonce(255).to_string().parse(), Ok(Nonce(255)));
    assert_eq!("HMAC-Sha256-hkdf".parse(), Ok(Algorithm::HmacSha256Hkdf));
}

#[test]
fn a_bare_address_is_a_host_and_host_bits_are_refused() {
    assert_eq!(prefix("10.0.0.1"), prefix("10.0.0.1/32"));
    for text in ["10.0.1.5/24", "10.0.0.0/33", "[x]10.0.0.0/8", "[7", ""] {
        assert!(text.parse::<EidPrefix>().is_err(), "{text}");
    }
}

#[test]
fn an_xtr_id_may_be_grouped() {
    for text in [
        "000102030405060708090a0b0c0d0e0f",
        "00:01:02:03:04:05:06:07:08:09:0A:0B:0C:0D:0E:0F",
        "00010203-0405-0607-0809-0a0b0c0d0e0f",
        "0x00010203-0x04050607-0x08090A0B-0x0C0D0E0F",
    ] {
        assert_eq!(text.parse(), Ok(identity().xtr_id));
    }
    for text in [
        "",
        "0001",
        "+00102030405060708090a0b0c0d0e0f",
        "g00102030405060708090a0b0c0d0e0f",
    ] {
        assert!(text.parse::<XtrId>().is_err(), "{text}");
    }
}

#[test]
fn a_prefix_sorts_just_before_everything_inside_it() {
    let sorted = [
        "10.0.0.0/8",
        "10.0.0.0/24",
        "10.255.0.0/16",
        "11.0.0.0/8",
        "::/0",
        "[1]0.0.0.0/0",
    ];
    assert!(sorted.map(prefix).is_sorted());
}

#[test]
fn containment_stays_inside_one_instance_and_family() {
    let wide = prefix("10.0.0.0/8");
    assert!(wide.covers(wide) && wide.covers(prefix("10.1.0.0/16")));
    assert!(!prefix("10.0.0.0/16").covers(wide) && prefix("10.0.0.0/16").overlaps(wide));
    assert!(!wide.overlaps(prefix("[1]10.0.0.0/8")) && !wide.overlaps(prefix("::/0")));
    assert_eq!(wide.last().address, ip("10.255.255.255"));
    assert_eq!(prefix("10.1.2.3").widened(8), wide);
    assert_eq!(wide.widened(200), wide);
}

#[test]
fn an_impossible_mask_length_is_no_prefix() {
    let address = Address::Ip(ip("10.0.1.5"));
    assert_eq!(
        Prefix {
            address: address.clone(),
            length: 33
        }
        .eid_prefix(),
        None
    );
    assert_eq!(
        Prefix {
            address,
            length: 24
        }
        .eid_prefix(),
        Some(prefix("10.0.1.0/24"))
    );
}

#[test]
fn nonces_compare_across_the_wrap() {
    let last = Nonce(u64::MAX);
    assert!(last.plus(1).is_after(last) && !last.is_after(last.plus(1)));
    assert!(!last.is_after(last));
    assert!(Nonce((1 << 63) - 1).is_after(Nonce(0)) && !Nonce(1 << 63).is_after(Nonce(0)));
}

#[test]
fn debug_output_holds_no_secret() {
    assert_eq!(
        format!("{:?}", key(Algorithm::HmacSha1)),
        "Key { id: 0, algorithm: HmacSha1, .. }"
    );
    assert_eq!(format!("{:?}", Otk::new([7; 16])), "Otk(..)");
}
