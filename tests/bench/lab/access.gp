# The distributions of lab-access's response times, as SVG on standard output.
# usage: gnuplot -c access.gp FILE 'LOAD LOAD...'
columns = words(ARG2)
set terminal svg size 300 * columns, 500 font 'sans,12' background 'white'

kinds = 'liquid normal degraded'
array titles[3] = ['(402, 268)', '(9, 6), normal', '(9, 6), degraded']
array colors[3] = ['#0072b2', '#e69f00', '#aa3377']

# At most 50 points to a curve, which keeps the file small.
curve(kind, size, load) = sprintf("< awk '$1 == \"%s\" && $2 == %d && $3 == %d { print $4 }' '%s' | \
    sort -g | awk '{ t[NR] = $1 } END { print t[1], 0; n = NR < 50 ? NR : 50; \
    for (i = 1; i <= n; i++) print t[int(i * NR / n)], 100 * i / n }'", kind, size, load + 0, ARG1)

set ytics 50 format '%g%%' nomirror
set xtics (0.03, 0.1, 0.3, 1, 3, 10, 30, 100, 300) nomirror
set border 3
set grid linecolor '#d0d0d0' linetype 1
set xlabel 'seconds' offset 0, 0.5

set multiplot layout 2, columns margins 0.06, 0.98, 0.15, 0.93 spacing 0.06, 0.18
do for [size in '10 100'] {
    unset logscale
    set autoscale
    stats ARG1 using ($2 == size + 0 ? $4 : NaN) nooutput
    set logscale x
    set xrange [0.7 * STATS_min:1.3 * STATS_max]
    set yrange [0:100]
    do for [load in ARG2] {
        set title sprintf('%s MB at %s%% load', size, load) offset 0, -0.7
        unset key
        if (size eq '10' && load eq word(ARG2, 1)) {
            set key at screen 0.5, 0.03 center center vertical maxrows 1
        }
        plot for [i = 1:3] curve(word(kinds, i), size + 0, load) \
            with lines linewidth 2 linecolor rgb colors[i] title titles[i]
    }
}
unset multiplot
