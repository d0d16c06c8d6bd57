"""What Python and the native filters share."""

from odeml.native.records import Record, fields

SQUARE_ROOT, ENSEMBLE, STEP_FREELY, SMOOTH = range(4)
# A run ends at its last stop, where explicit steps cannot go on, or at a NaN in a step or in an update.
THROUGH, STIFF, LOST_IN_STEP, LOST_IN_UPDATE = range(4)
# Sigma points lie this many standard deviations out, which matches a normal distribution's fourth moment.
REACH = 3**0.5


class Filtering(Record):
    """A filter goes from the stop at `position` to before `stop`. Every vector has `padded` numbers.

    Each step adds vectors to `steps`: the means before and after it, and then the rows of the covariance before, of
    the covariance between before and after, and of that after. The smoother fills `smoothed` with means and
    covariances.

    A square-root filter's `root` is a vector for each column of the covariance's root. Its `flow` has already been
    advanced to `position` if `is_moved`. With `centres`, the equations are linearised around those, with the `roots`
    and their `inverses`.

    An ensemble's tables have a row of `width` for each component or observable, with zeros after the `n_members`.
    `normals` is the address of the next standard normal number, and `donor` the member that was last copied.
    """

    _fields_ = fields(
        "action n padded n_observables n_inputs position stop n_steps explicit_entry flow observer "
        "times before after values noise mean lower upper diffusion steps smoothed triangle scratch "
        "is_extended is_moved read_off root centres roots inverses value linear rest stack "
        "n_members width donor normals members weights marks earlier deviations seen innovations gains",
        "misfit",
    )
