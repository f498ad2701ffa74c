//! A trained classifier, and its file.

use std::{fmt, str::FromStr};

use serde::{Deserialize, Serialize};

use super::{
    FeatureSet, Features, Row, bayes::Bayes, c45::Tree, logistic::Logistic, perceptron::Perceptron,
    svm::Svm,
};

const VERSION: u32 = 1;

/// A learning algorithm.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub enum Classifier {
    Bayes,
    C45,
    Svm,
    Logistic,
    Perceptron,
}

impl Classifier {
    const ALL: [Self; 5] = [Self::Bayes, Self::C45, Self::Svm, Self::Logistic, Self::Perceptron];
    pub const NAMES: &[&str] = &["nb", "c45", "svm", "logistic", "mlp"];
}

impl fmt::Display for Classifier {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str(Self::NAMES[*self as usize])
    }
}

impl FromStr for Classifier {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let name = text.to_ascii_lowercase();
        let name = match name.as_str() {
            "naive-bayes" | "bayes" => "nb",
            "c4.5" | "j48" => "c45",
            "perceptron" | "bpnn" => "mlp",
            other => other,
        };
        let at = Self::NAMES.iter().position(|known| *known == name);
        at.map(|at| Self::ALL[at]).ok_or_else(|| {
            format!("unknown classifier {text:?}; the classifiers are {}", Self::NAMES.join(", "))
        })
    }
}

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum ModelError {
    #[error("this is not a model file; make one with `evictd train --model FILE`")]
    NotAModel,
    #[error("the model has format version {0}, and this evictd reads {VERSION}; upgrade evictd")]
    Newer(u32),
    #[error("the model is damaged: {0}; copy it or train it again")]
    Damaged(&'static str),
    #[error(
        "the cache's policy uses no classifier; pick a classifier-assisted one such as nb-size"
    )]
    NotUsed,
    #[error(
        "the model is {given} but the policy uses {wanted}; train with `--classifier {wanted}`, \
         or give the policy classifier={given}"
    )]
    WrongClassifier { given: Classifier, wanted: Classifier },
    #[error(
        "the model's window is {given_ms} ms but the policy's is {wanted_ms} ms; \
         give the policy window={given_ms}ms"
    )]
    WrongWindow { given_ms: u64, wanted_ms: u64 },
}

#[derive(Debug, Clone, Serialize, Deserialize)]
enum Fitted {
    Bayes(Bayes),
    C45(Tree),
    Svm(Svm),
    Logistic(Logistic),
    Perceptron(Box<Perceptron>),
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Model {
    window_ms: u64,
    fitted: Fitted,
}

impl Model {
    /// What a model file begins with.
    pub const MAGIC: &[u8; 8] = b"EVICTDML";

    /// Trains on `rows`. `None` if they do not hold both classes, or no fit is found.
    pub fn fit(
        classifier: Classifier,
        set: FeatureSet,
        window_ms: u64,
        rows: &[Row],
        seed: u64,
    ) -> Option<Self> {
        if rows.iter().all(|row| row.revisited) || rows.iter().all(|row| !row.revisited) {
            return None;
        }
        let fitted = match classifier {
            Classifier::Bayes => Fitted::Bayes(Bayes::fit(rows, set)),
            Classifier::C45 => Fitted::C45(Tree::fit(rows, set)),
            Classifier::Svm => Fitted::Svm(Svm::fit(rows, set, seed)?),
            Classifier::Logistic => Fitted::Logistic(Logistic::fit(rows, set)?),
            Classifier::Perceptron => {
                Fitted::Perceptron(Box::new(Perceptron::fit(rows, set, seed)))
            }
        };
        Some(Self { window_ms, fitted })
    }

    /// The chance of a revisit within the window. An SVM's is only its class, 0 or 1.
    pub fn predict(&self, features: &Features) -> f32 {
        let chance = match &self.fitted {
            Fitted::Bayes(model) => model.predict(features),
            Fitted::C45(model) => model.predict(features),
            Fitted::Svm(model) => model.predict(features),
            Fitted::Logistic(model) => model.predict(features),
            Fitted::Perceptron(model) => model.predict(features),
        };
        if chance > 0.0 { chance.min(1.0) } else { 0.0 }
    }

    /// Checks that a policy which expects this classifier and window can use the model.
    pub fn suits(&self, wanted: Classifier, wanted_ms: u64) -> Result<(), ModelError> {
        let given = match self.fitted {
            Fitted::Bayes(_) => Classifier::Bayes,
            Fitted::C45(_) => Classifier::C45,
            Fitted::Svm(_) => Classifier::Svm,
            Fitted::Logistic(_) => Classifier::Logistic,
            Fitted::Perceptron(_) => Classifier::Perceptron,
        };
        if given != wanted {
            Err(ModelError::WrongClassifier { given, wanted })
        } else if self.window_ms != wanted_ms {
            Err(ModelError::WrongWindow { given_ms: self.window_ms, wanted_ms })
        } else {
            Ok(())
        }
    }

    /// The file: magic, version, CRC-32 of the body, then the body in postcard's encoding.
    pub fn to_bytes(&self) -> postcard::Result<Vec<u8>> {
        let body = postcard::to_stdvec(self)?;
        let checksum = crc32fast::hash(&body);
        Ok([&Self::MAGIC[..], &VERSION.to_le_bytes(), &checksum.to_le_bytes(), &body].concat())
    }

    pub fn from_bytes(bytes: &[u8]) -> Result<Self, ModelError> {
        const CUT: ModelError = ModelError::Damaged("it is cut short");
        let rest = bytes.strip_prefix(Self::MAGIC).ok_or(ModelError::NotAModel)?;
        let (version, rest) = rest.split_first_chunk().ok_or(CUT)?;
        let (checksum, body) = rest.split_first_chunk().ok_or(CUT)?;
        if u32::from_le_bytes(*version) != VERSION {
            return Err(ModelError::Newer(u32::from_le_bytes(*version)));
        }
        if u32::from_le_bytes(*checksum) != crc32fast::hash(body) {
            return Err(ModelError::Damaged("its checksum is wrong"));
        }
        let model = postcard::from_bytes::<Self>(body).ok().filter(Self::is_sound);
        model.ok_or(ModelError::Damaged("its contents make no sense"))
    }

    /// Whether a prediction ends, and soon.
    fn is_sound(&self) -> bool {
        match &self.fitted {
            Fitted::Bayes(model) => model.is_sound(),
            Fitted::C45(model) => model.is_sound(),
            Fitted::Svm(model) => model.is_sound(),
            Fitted::Logistic(_) | Fitted::Perceptron(_) => true,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Small images return, and so do objects requested often.
    fn rows() -> Vec<Row> {
        let row = |n: u32| {
            let features = Features {
                frequency: (1 + n % 7 * 10) as f32,
                size_bytes: (100 << (n % 11)) as f32,
                kind: (n % 3) as u8,
                ..Features::default()
            };
            Row { features, revisited: n % 7 > 3 || (n % 3 == 2 && n % 11 < 5) }
        };
        (0..1500).map(row).collect()
    }

    #[test]
    fn every_classifier_learns_and_survives_its_file() {
        let rows = rows();
        for classifier in Classifier::ALL {
            let model = Model::fit(classifier, FeatureSet::Six, 1000, &rows, 1).unwrap();
            let model = Model::from_bytes(&model.to_bytes().unwrap()).unwrap();
            let right =
                rows.iter().filter(|row| (model.predict(&row.features) >= 0.5) == row.revisited);
            let share = right.count() as f64 / rows.len() as f64;
            assert!(share > 0.8, "{classifier}: {share}, and the majority class gives 0.51");
        }
    }

    #[test]
    fn a_bad_file_is_refused_by_cause() {
        let model = Model::fit(Classifier::C45, FeatureSet::Five, 1000, &rows(), 1).unwrap();
        let good = model.to_bytes().unwrap();
        let changed = |at: usize| {
            let mut bytes = good.clone();
            bytes[at] ^= 2;
            Model::from_bytes(&bytes).unwrap_err()
        };
        assert_eq!(changed(0), ModelError::NotAModel);
        assert_eq!(changed(8), ModelError::Newer(3));
        assert_eq!(changed(20), ModelError::Damaged("its checksum is wrong"));
        assert!((0..good.len()).all(|len| Model::from_bytes(&good[..len]).is_err()));
    }
}
