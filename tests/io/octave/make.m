% Writes the files beside this one: octave make.m
save_header_format_string("# Created by Octave");
label = ['ab'; 'cd'];
rec.note = ['ab'; 'cd'];
rec.samples = [1+1i, 1-1i, -1+1i; 0.5i, 2, 3];
rec.others = {1, ['ab'; 'cd'], struct('a', {1, 2}), [], ''};
rec.high_precision = [false, true];
rec.thresholds = 0;
rec.code = sparse([1, 0, -1]);
rec.tx_positions = 0;
rec.rx_positions = [0, 0.5];
save -v6 v6.mat label rec
save -v7 v7.mat label rec
samples = rec.samples;
save -text text.mat samples
save -binary binary.mat samples
save -v4 v4.mat samples
save -hdf5 hdf5.mat samples
save -zip zip.mat samples
