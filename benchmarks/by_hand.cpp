// The radar and navigation EKFs as an engineer writes them with Eigen's fixed-size matrices: with
// Jacobians by hand, no update where there is no measurement, and no checks. Each comes with the
// full covariance in Joseph's form, and with UD factors.
#include <Eigen/Dense>
#include <cmath>

using Eigen::Matrix3d;
using Eigen::Quaterniond;
using Eigen::Vector3d;
template <int Rows, int Columns = Rows> using Matrix = Eigen::Matrix<double, Rows, Columns>;
template <int N> using Vector = Matrix<N, 1>;

template <int N> struct Joseph {
    Matrix<N> P;
    explicit Joseph(const Vector<N> &variances) : P(variances.asDiagonal()) {}

    Vector<N> update(const Matrix<3, N> &H, const Vector3d &r, const Vector3d &innovation) {
        const Matrix<N, 3> cross = P * H.transpose();
        const Matrix3d S = H * cross + Matrix3d(r.asDiagonal());
        const Matrix<N, 3> K = cross * S.inverse();
        const Matrix<N> rest = Matrix<N>::Identity() - K * H;
        P = rest * P * rest.transpose() + K * r.asDiagonal() * K.transpose();
        return K * innovation;
    }
    void turn(int at, const Matrix3d &G) {
        P.template middleRows<3>(at) = G * P.template middleRows<3>(at);
        P.template middleCols<3>(at) = P.template middleCols<3>(at) * G.transpose();
    }
    void predict(const Matrix<N> &F, const Vector<N> &q) {
        P = F * P * F.transpose();
        P.diagonal() += q;
    }
    Matrix<N> matrix() const { return P; }
};

// Bierman's update and Thornton's prediction.
template <int N> struct Factors {
    Matrix<N> U = Matrix<N>::Identity();
    Vector<N> d;
    explicit Factors(const Vector<N> &variances) : d(variances) {}

    Vector<N> update(const Matrix<3, N> &H, const Vector3d &r, const Vector3d &innovation) {
        Vector<N> shift = Vector<N>::Zero();
        for (int i = 0; i < 3; ++i) {
            const Vector<N> slopes = (H.row(i) * U).transpose();
            Vector<N> cross = Vector<N>::Zero();
            double variance = r[i];
            for (int j = 0; j < N; ++j) {
                const double before = variance, weight = d[j] * slopes[j];
                const Vector<N> column = U.col(j);
                variance += weight * slopes[j];
                d[j] *= before / variance;
                U.col(j) -= slopes[j] / before * cross;
                cross += weight * column;
            }
            shift += cross * ((innovation[i] - H.row(i).dot(shift)) / variance);
        }
        return shift;
    }
    // U is no longer triangular after this, until the prediction.
    void turn(int at, const Matrix3d &G) {
        U.template middleRows<3>(at) = G * U.template middleRows<3>(at);
    }
    void predict(const Matrix<N> &F, const Vector<N> &q) {
        Matrix<2 * N, N> W;
        Vector<2 * N> weights;
        W << (F * U).transpose(), Matrix<N>::Identity();
        weights << d, q;
        U.setIdentity();
        for (int j = N - 1; j >= 0; --j) {
            const Vector<2 * N> weighted = weights.cwiseProduct(W.col(j));
            d[j] = weighted.dot(W.col(j));
            for (int i = 0; i < j; ++i) {
                U(i, j) = weighted.dot(W.col(i)) / d[j];
                W.col(i) -= U(i, j) * W.col(j);
            }
        }
    }
    Matrix<N> matrix() const { return U * d.asDiagonal() * U.transpose(); }
};

// Each takes the first mean and variances, and the diagonals of Q and R, one after the other in
// `numbers`. It writes the mean and the covariance of every step to `out`.
template <class Form> void radar(const double *numbers, int steps, const double *ys, double *out) {
    Vector<6> x(numbers);
    Form form(Vector<6>(numbers + 6));
    const Vector<6> q(numbers + 12);
    const Vector3d r(numbers + 18);
    for (int k = 0; k < steps; ++k, ys += 3, out += 6 + 36) {
        const double ground2 = x.head<2>().squaredNorm(), range2 = x.head<3>().squaredNorm();
        const double ground = std::sqrt(ground2), range = std::sqrt(range2);
        const Vector3d expected(range, std::atan2(x[1], x[0]), std::atan2(x[2], ground));
        const double tilt = -x[2] / (range2 * ground);
        Matrix<3, 6> H = Matrix<3, 6>::Zero();
        H.leftCols<3>() << x.head<3>().transpose() / range, -x[1] / ground2, x[0] / ground2, 0,
            tilt * x[0], tilt * x[1], ground / range2;
        x += form.update(H, r, Vector3d(ys) - expected);
        Vector<6>::Map(out) = x;
        Matrix<6>::Map(out + 6) = form.matrix();

        const Vector3d v = x.tail<3>();
        const double speed = v.norm();
        Matrix<6> F = Matrix<6>::Identity();
        F.topRightCorner<3, 3>().diagonal().setConstant(0.1);
        F.bottomRightCorner<3, 3>() -= 1e-4 * (speed * Matrix3d::Identity() + v * v.transpose() / speed);
        x.head<3>() += 0.1 * v;
        x.tail<3>() += 0.1 * (-1e-3 * speed * v - Vector3d(0, 0, 9.81));
        form.predict(F, q);
    }
}

static Matrix3d skew(const Vector3d &v) {
    return (Matrix3d() << 0, -v[2], v[1], v[2], 0, -v[0], -v[1], v[0], 0).finished();
}

static Quaterniond exponential(const Vector3d &turn) {
    const double angle = turn.norm();
    return angle > 0 ? Quaterniond(Eigen::AngleAxisd(angle, turn / angle)) : Quaterniond::Identity();
}

// By its series, which is enough for one step's turn.
static Matrix3d right_jacobian(const Vector3d &turn) {
    const double square = turn.squaredNorm();
    const Matrix3d K = skew(turn);
    return Matrix3d::Identity() - (0.5 - square / 24) * K + (1.0 / 6 - square / 120) * K * K;
}

template <class Form>
void navigation(const double *numbers, int steps, const double *ys, const double *us, double *out) {
    const double dt = 0.1;
    Vector<16> x(numbers);
    Eigen::Map<Quaterniond> attitude(x.data() + 6);
    Form form(Vector<15>(numbers + 16));
    const Vector<15> q(numbers + 31);
    const Vector3d r(numbers + 46);
    const Matrix<3, 15> H = Matrix<3, 15>::Identity();
    for (int k = 0; k < steps; ++k, ys += 3, us += 6, out += 16 + 225) {
        if (!std::isnan(ys[0])) {
            const Vector<15> shift = form.update(H, r, Vector3d(ys) - x.head<3>());
            x.head<6>() += shift.head<6>();
            x.tail<6>() += shift.tail<6>();
            const Quaterniond correction = exponential(shift.segment<3>(6));
            attitude = attitude * correction;
            form.turn(6, correction.toRotationMatrix().transpose());  // P keeps the world's axes
        }
        attitude.normalize();
        Vector<16>::Map(out) = x;
        Matrix<15>::Map(out + 16) = form.matrix();

        const Vector3d force = Vector3d(us) - x.segment<3>(10);
        const Vector3d turn = dt * (Vector3d(us + 3) - x.tail<3>());
        const Matrix3d rotation = attitude.toRotationMatrix();
        const Quaterniond change = exponential(turn);
        Matrix<15> F = Matrix<15>::Identity();
        F.block<3, 3>(0, 3).diagonal().setConstant(dt);
        F.block<3, 3>(3, 6) = -dt * rotation * skew(force);
        F.block<3, 3>(3, 9) = -dt * rotation;
        F.block<3, 3>(6, 6) = change.toRotationMatrix().transpose();
        F.block<3, 3>(6, 12) = -dt * right_jacobian(turn);
        x.head<3>() += dt * x.segment<3>(3);
        x.segment<3>(3) += dt * (rotation * force - Vector3d(0, 0, 9.81));
        attitude = attitude * change;
        form.predict(F, q);
    }
}

#define ARGUMENTS const double *numbers, int steps, const double *ys, const double *us, double *out
extern "C" {
void radar_full(ARGUMENTS) { radar<Joseph<6>>(numbers, steps, ys, out); }
void radar_factored(ARGUMENTS) { radar<Factors<6>>(numbers, steps, ys, out); }
void navigation_full(ARGUMENTS) { navigation<Joseph<15>>(numbers, steps, ys, us, out); }
void navigation_factored(ARGUMENTS) { navigation<Factors<15>>(numbers, steps, ys, us, out); }
}
