use rph_core::hedging::master::{Sampler, Sampling};

#[test]
fn a_shuffled_pass_has_every_scenario_once() {
    for count in [1, 2, 3, 17, 64, 1000] {
        let sampler = Sampler::new(&Sampling::Shuffle, &vec![1.0; count], 5).unwrap();
        let pass = |k: usize| -> Vec<usize> {
            (k * count..(k + 1) * count).map(|k| sampler.draw(k as u64)).collect()
        };
        assert!(count < 10 || pass(0) != pass(1));
        for mut drawn in (0..4).map(pass) {
            drawn.sort_unstable();
            assert!(drawn.into_iter().eq(0..count));
        }
    }
}

#[test]
fn draws_follow_their_law() {
    let masses = [0.5, 0.3, 0.15, 0.05];
    for (sampling, chances) in [
        (Sampling::Uniform, [0.25; 4]),
        (Sampling::Probability, masses),
        (Sampling::Weights(vec![1.0, 2.0, 3.0, 4.0]), [0.1, 0.2, 0.3, 0.4]),
    ] {
        let (sampler, mut counts) = (Sampler::new(&sampling, &masses, 1).unwrap(), [0.0; 4]);
        (0..100_000).for_each(|k| counts[sampler.draw(k)] += 1e-5);
        for (scenario, chance) in chances.into_iter().enumerate() {
            assert!((sampler.chance(scenario) - chance).abs() < 1e-15);
            assert!((counts[scenario] - chance).abs() < 0.006);
        }
    }
}

#[test]
fn the_seed_alone_decides_the_draws() {
    let draws = |seed| {
        let sampler = Sampler::new(&Sampling::Uniform, &[1.0; 50], seed).unwrap();
        (0..100).map(|k| sampler.draw(k)).collect::<Vec<_>>()
    };
    assert_eq!(draws(1), draws(1));
    assert_ne!(draws(1), draws(2));
}
