# Every setting, at its default. Copy what you change into a file of your own, and name it with --config.
# --set section.name=value overrides one setting. Priors are given in frames: how much data it takes to outweigh them.
version: 1

search:
  acwt: 0.06  # the acoustic scale of every pass, unless the next lets auto choose that of the last
  choose_acwt: true  # an acwt that is set without this makes it false
  beam: 13.0
  max_active: null  # from the graph's size: 1000 up to 400,000 arcs, then one for every 400 arcs, at most 7000
  lattice_beam: 6.0
  posterior_scale: 1.0  # above 1, lattice posteriors are sharper
  backend: compiled  # or kaldi-decoder, which keeps no lattice, so that every frame counts as certain

align:  # as in steps/align_si.sh, with wider beams
  acwt: 0.1
  beam: 20.0
  retry_beam: 100.0
  transition_scale: 1.0
  self_loop_scale: 0.1
  frame_shift: 0.01  # seconds, for CTM files
  careful: false  # as in gmm-align-compiled: fail where the speech seems to go on after the transcript
  boost_silence: 1.0  # a factor on the likelihood of optional silence

boundaries:  # of words and phones, in CTM files and TextGrids
  method: auto  # frames of the best path, or posterior means; auto is posterior for an MFA model, else frames
  acwt: 0.05  # with posterior, these four replace those of align, since a posterior needs softer acoustic scores
  transition_scale: 0.7
  self_loop_scale: 0.3
  beam: 12.0
  change_power: 2.0  # a boundary's prior is the change of the log spectrum across it, to this power; 0 is flat

fmllr:  # plain global fMLLR, as gmm-est-fmllr gives it
  form: full  # unchanged, bias, diagonal, block or full
  min_frames: 500.0  # with fewer, nothing changes
  prior_frames: 300.0  # only for the global transform that mdl and pooled need on a SAT system
  silence_weight: 0.01
  iterations: 2

mdl:
  leaves: 32  # of the regression tree
  forms: [unchanged, bias, diagonal, block, full]  # what a node may choose
  depth: null  # a number fixes the cut at that depth; 0 is one global transform
  prior_frames: 1500.0
  penalty: 0.15  # weight of the complexity term; the paper's is 1
  silence_weight: 1.0
  iterations: 3  # realignment stops earlier when the cut repeats
  block_seconds: 30.0  # online: the longest time between two changes of the model that aligns

pooled:
  streams: [hierarchical]  # any of hierarchical, qb, correlated (needs --train) and mllr
  architecture: a  # which of qb and correlated restart from the pool: a both, b neither, c the first
  update: [means, weights, transitions]
  prior_frames: 10.0  # qb: each mean's prior, unless it comes from --train
  weight_frames: 40.0  # each pdf's prior on its weights, likewise; also used by auto
  transition_frames: 50.0
  forgetting: 1.0  # online, per utterance; 0.98 remembers about the last 50
  refresh: true  # what is forgotten goes back to the starting prior
  neighbours: 8  # correlated
  alpha: 0.2  # a Gaussian with count c trusts its own stream by 1 / (1 + exp(beta - alpha c))
  beta: 1.0
  mllr_form: block  # or full
  mllr_leaves: 32
  mllr_min_frames: 700.0
  iterations: 1
  corpus_iterations: 3  # with --per corpus
  corpus_widening: 3.0  # replaces hierarchy.widening there, since the speakers to come are other ones
  block_seconds: 30.0  # online: the longest time between two poolings

hierarchy:  # the hierarchical stream, and the models of auto
  directions: 128  # of the smooth shift; 0 puts tree MLLR in its place
  reach: 0.6  # how far a mean's shift spreads to others, as a share of their mean squared distance
  smooth_frames: 3.0  # how firmly the smooth shift stays at zero
  doubt_frames: 1000.0  # with so little speech, it stays twice as firmly
  linear_share: 0.075  # of the smooth shift's prior variance, for an affine map that reaches all means alike
  landmarks_per_direction: 2  # means from which its directions are found
  silence_weight: 0.1  # of silence, when the scale of these priors is taken from the model
  leaves: 16  # of tree MLLR; this or the next three, set without `directions`, make that 0
  bias_frames: 500.0  # how firmly each node's MLLR stays at its parent's: its bias,
  scale_frames: 700.0  # its diagonal,
  mix_frames: 3000.0  # and the rest
  phone_frames: 50.0  # how firmly the shift of a phone stays at zero,
  pdf_frames: 30.0  # that of a pdf,
  gaussian_frames: 8.0  # and that of a Gaussian
  widening: 1.0  # how much of a mean's remaining uncertainty is added to the variance

profile:
  dimensions: [warp]  # any of the next four
  warp: [0.85, 1.6, 16]  # first, last, number of log-spaced values; above 1, formants move up
  train_pole: [100.0, 4000.0, 8]  # bandwidth in Hz of the pole that is removed before the warp
  test_pole: [100.0, 4000.0, 8]  # and of the one that is added after it
  variance_scale: [1.0, 3.0, 8]
  spread: 1.0  # how much of the root's spread every node keeps in its variances; 0 in the paper, and under greedy
  merge: moments  # or greedy
  stop: level  # root, level, leaf, path-max or exhaustive
  level: 2
  scoring: rescoring  # of one pass with the root; or recognition, a pass for each node
  keep_unadapted: true  # where the unadapted model scores better than the chosen node

auto:
  transforms: [fmllr]  # the stages that may estimate a speaker's feature transforms: fmllr, mdl or both
  streams: [hierarchical]  # its estimate of the means: this one, or the pool of the paper's qb and mllr
  folds: 8  # of each speaker's utterances
  passes: 4  # without transcripts: most passes after the first
  iterations: 2  # with transcripts: rounds of alignment
  min_gain: 0.25  # passes stop when the log-likelihood per frame gains less; the next would gain about a quarter of it
  transform_frames: 1500.0  # prior of the speaker's transform
  sat_transform_frames: 150.0  # the same on a SAT system, whose model expects one
  silence_weight: 0.1  # in that transform
  blend_frames: 500.0  # the prior, where it is centred on a blend of the exp dir's trans.N; 0 uses no blend
  first_beam: 10.0  # the passes before the last use this beam
  first_max_active: 2000  # and this many states, where search allows more
  search_gain: 0.5  # a pass searches only what the last full one kept, until the gain per frame since is above this
  variances: true  # adapt them too
  phone_variance_frames: 200.0  # how firmly a phone's variances keep their scale,
  gaussian_variance_frames: 25.0  # and a Gaussian's that of its phone
  volume_weight: 0.8  # of a Gaussian's log-volume in its score; 1 is the true density, which favours narrow ones too much
  volume_frames: 800.0  # with less speech the weight stays nearer to 1, since it harms a model that fits poorly
  noise_weight: 0.05  # of one very wide Gaussian in each silence pdf; 0 is none
  noise_variance: 1.5  # its variance, over that of all frames
  noise_min_gaussians: 4  # it replaces the lightest Gaussian of a pdf that has at least this many
  word_share: 0.5  # how far the graph's word frequencies move towards the speech's, in logarithms; 0 is not at all
  word_prior_count: 0.3  # the shape of the gamma prior on a word's rate; words come in bursts, so one sighting says much
  word_others_weight: 1.0  # the count of a word that another speaker said
  word_min_ratio: 0.125  # bounds on a word's rate over the graph's,
  word_max_ratio: 20.0  # for speech whose words are unlike those counted
  word_flattening: 0.3  # the most by which the exponent of the graph's frequencies falls below 1, if rare words are common
  word_penalty: 0.5  # added to the cost of every word, where frequencies are adapted
  word_beam_margin: 3.0  # and to search.beam, since the new costs favour paths that the graph's would prune
  minimum_risk: true  # and the result is then the path with the fewest expected errors, in place of the likeliest
  open_vocabulary: 5000  # with fewer words, a graph is taken to fit its task and keeps its frequencies

bic:
  start: trained  # each pdf's ladder is merged down and split up from its mixture; the paper's starts from a single Gaussian
  max_components: 32
  min_frames: 20  # for each Gaussian of a pdf
  max_frames: 8000  # a pdf with more is fitted on a sample, and judged on another
  ladder_iterations: 4  # of EM after each split
  variance_frames: 40.0  # draws each variance towards its pdf's
  power: 0.25  # --rule power
  folds: 3  # --rule cv
  iterations: 8  # of retraining
  realign_every: 4  # 0 keeps the alignments
  discriminative_iterations: 3  # after those; 0 leaves the maximum-likelihood model, as in the paper
  discriminative_scale: 0.3  # of the log-likelihoods, when pdfs compete for a frame
  anchor_frames: 50.0  # how firmly each Gaussian stays at its maximum-likelihood estimate meanwhile

output:
  max_archive_megabytes: 200.0  # above this, models.scp holds pipes that expand each model on demand

text:  # transcripts
  match_spelling: true  # match words that differ from the lexicon's only in letter case or punctuation
  most_unknown: 0.5  # with a larger share of words outside the lexicon, the run stops
  most_misfit: 0.88  # adaptation leaves out a text that fits worse; a wrong one scores about 1, and 1 checks nothing
  long_seconds: 60.0  # a longer utterance is aligned between anchors, and may omit speech or hold unspoken text
