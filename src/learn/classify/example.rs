//! Labelled examples, and the arithmetic that every classifier does on them.

/// Fewer examples of either class than this teach nothing.
pub const FEWEST_OF_A_CLASS: usize = 20;
/// It keeps a feature that hardly varied in training from ruling the score once it does.
const MIN_SPREAD: f32 = 0.1;
const MAX_PARAMETER: f32 = 1e6;

#[derive(Clone, Copy, Debug)]
pub struct Example<const N: usize> {
    pub features: [f32; N],
    /// The object was requested again within the window.
    pub label: bool,
}

/// Turns log-odds into a probability.
pub fn sigmoid(logit: f32) -> f32 {
    1.0 / (1.0 + (-logit).exp())
}

pub fn has_both_classes<const N: usize>(examples: &[Example<N>]) -> bool {
    let positives = examples.iter().filter(|example| example.label).count();
    positives.min(examples.len() - positives) >= FEWEST_OF_A_CLASS
}

/// Whether numbers read from a file are as many as expected, and too small for any score to
/// overflow.
pub fn are_sound(numbers: &[f32], expected: usize) -> bool {
    numbers.len() == expected && numbers.iter().all(|number| number.abs() <= MAX_PARAMETER)
}

/// The mean and standard deviation of each feature.
pub struct Scaling<const N: usize> {
    pub means: [f32; N],
    pub spreads: [f32; N],
}

impl<const N: usize> Scaling<N> {
    pub fn of(examples: &[Example<N>]) -> Self {
        debug_assert!(!examples.is_empty());
        let mean = |of: &dyn Fn(&[f32; N]) -> f32| {
            let values = examples
                .iter()
                .map(|example| f64::from(of(&example.features)));
            (values.sum::<f64>() / examples.len() as f64) as f32
        };
        let means: [f32; N] = std::array::from_fn(|i| mean(&|x| x[i]));
        let spreads =
            std::array::from_fn(|i| mean(&|x| (x[i] - means[i]).powi(2)).sqrt().max(MIN_SPREAD));
        Self { means, spreads }
    }

    pub fn standardise(&self, example: &Example<N>) -> Example<N> {
        let features =
            std::array::from_fn(|i| (example.features[i] - self.means[i]) / self.spreads[i]);
        Example {
            features,
            label: example.label,
        }
    }
}
