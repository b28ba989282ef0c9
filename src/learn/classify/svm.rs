//! A linear support vector machine, fitted by smartcore and calibrated to give log-odds.

use serde::{Deserialize, Serialize};
use smartcore::linalg::basic::matrix::DenseMatrix;
use smartcore::svm::Kernels;
use smartcore::svm::svc::{SVC, SVCParameters};

use super::example::{Example, Scaling, are_sound, has_both_classes};
use super::logistic::{self, Linear};

/// The solver's time grows with about the cube of the rows, so several small fits are averaged.
const ROWS_PER_FIT: usize = 200;
const MOST_FITS: usize = 8;
/// How firmly calibration holds each weight to that of the plane.
const WEIGHT_PENALTY: f64 = 20.0;
const PLATT_PENALTY: f64 = 1.0;
/// The SVM's C. A small one gives a wide margin, which suits labels that are largely chance.
const MARGIN_COST: f64 = 0.1;

/// Scaling and calibration are folded into the weights, which apply to the features as they are.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Svm {
    weights: Vec<f32>,
    bias: f32,
}

impl Svm {
    /// `examples` are in random order.
    pub fn fit<const N: usize>(mut examples: Vec<Example<N>>) -> Option<Self> {
        if !has_both_classes(&examples) {
            return None;
        }
        let scaling = Scaling::of(&examples);
        for example in &mut examples {
            *example = scaling.standardise(example);
        }
        let plane = average_plane(&examples)?;
        let Linear { weights, bias } = calibrate(&plane, &examples);

        // Undoing the standardisation here saves doing it for every object that is scored.
        let weights: Vec<f32> = weights
            .iter()
            .zip(scaling.spreads)
            .map(|(weight, spread)| weight / spread)
            .collect();
        let bias = bias - dot(&weights, &scaling.means);
        let svm = Self { weights, bias };
        svm.is_sound(N).then_some(svm)
    }

    /// `features` are of the set that this machine was fitted to.
    pub fn logit(&self, features: &[f32]) -> f32 {
        debug_assert_eq!(features.len(), self.weights.len());
        self.bias + dot(&self.weights, features)
    }

    /// The machine that lies `share` of the way from this one to `other`.
    pub fn towards(&self, other: &Self, share: f32) -> Self {
        let mix = |from: f32, to: f32| from + (to - from) * share;
        let weights = self
            .weights
            .iter()
            .zip(&other.weights)
            .map(|(&from, &to)| mix(from, to))
            .collect();
        Self {
            weights,
            bias: mix(self.bias, other.bias),
        }
    }

    /// The same machine for a longer list of features, of which it ignores the new ones.
    pub fn widen(&mut self, from: usize, to: usize) {
        if self.weights.len() == from {
            self.weights.resize(to, 0.0);
        }
    }

    pub fn is_sound(&self, features: usize) -> bool {
        are_sound(&self.weights, features) && are_sound(&[self.bias], 1)
    }
}

/// Each fit gets as many rows of one class as of the other, since smartcore has no class weights.
fn average_plane<const N: usize>(examples: &[Example<N>]) -> Option<[f32; N]> {
    let (yes, no): (Vec<&Example<N>>, Vec<_>) = examples.iter().partition(|example| example.label);
    let batches = yes
        .chunks(ROWS_PER_FIT / 2)
        .zip(no.chunks(ROWS_PER_FIT / 2))
        .take(MOST_FITS);
    let planes: Vec<[f32; N]> = batches
        .filter_map(|(yes, no)| fit_plane(&[yes, no].concat()))
        .collect();
    let mean = |i: usize| planes.iter().map(|plane| plane[i]).sum::<f32>() / planes.len() as f32;
    (!planes.is_empty()).then(|| std::array::from_fn(mean))
}

fn fit_plane<const N: usize>(examples: &[&Example<N>]) -> Option<[f32; N]> {
    let rows: Vec<Vec<f64>> = examples
        .iter()
        .map(|example| example.features.map(f64::from).to_vec())
        .collect();
    let rows = DenseMatrix::from_2d_vec(&rows).ok()?;
    let labels: Vec<i32> = examples
        .iter()
        .map(|example| if example.label { 1 } else { -1 })
        .collect();
    let parameters = SVCParameters::default()
        .with_c(MARGIN_COST)
        .with_epoch(1)
        .with_kernel(Kernels::linear())
        .with_seed(Some(1));
    let machine = SVC::fit(&rows, &labels, &parameters).ok()?;

    // The fitted machine borrows its rows and cannot be stored. Its value at each unit vector, less
    // that at the origin, gives the weights exactly.
    let probes: Vec<Vec<f64>> = (0..=N)
        .map(|probe| (0..N).map(|i| f64::from(i == probe)).collect())
        .collect();
    let probes = DenseMatrix::from_2d_vec(&probes).ok()?;
    let values = machine.decision_function(&probes).ok()?;
    Some(std::array::from_fn(|i| (values[i] - values[N]) as f32))
}

/// Platt scaling of the margin, then a correction of each weight on all the rows, most of which the
/// solver never saw. The correction is held near the scaled plane, so it matters only where rows
/// are many.
fn calibrate<const N: usize>(plane: &[f32; N], examples: &[Example<N>]) -> Linear<N> {
    let margin = |example: &Example<N>| Example {
        features: [dot(plane, &example.features)],
        label: example.label,
    };
    let margins: Vec<_> = examples.iter().map(margin).collect();
    let identity = Linear {
        weights: [1.0],
        bias: 0.0,
    };
    let Linear {
        weights: [slope],
        bias,
    } = logistic::fit(&margins, identity, PLATT_PENALTY);
    let scaled = Linear {
        weights: plane.map(|weight| weight * slope),
        bias,
    };
    logistic::fit(examples, scaled, WEIGHT_PENALTY)
}

fn dot(left: &[f32], right: &[f32]) -> f32 {
    left.iter()
        .zip(right)
        .map(|(left, right)| left * right)
        .sum()
}
