"""The paper's figures (Zhu, Chang, Xiang and Shen, IEEE Trans. Commun., 2026).

Each is a sum rate in bit/s/Hz and its percentage of FastFP after 100 iterations.
"""

TABLE_II = {
    "deepfp": (14.664, 98.9),
    "fastfp": (14.826, 100.0),
    "wmmse-sc": (15.270, 103.0),
    "iaidnn": (12.540, 84.9),
}
TABLE_III = {"deepfp": (99.474, 97.4), "fastfp": (102.186, 100.0), "gcn-wmmse": (91.011, 89.1)}
# DeepFP's time as a percentage of FastFP's, by number of cells.
TIME_PERCENT = {1: 14.0, 7: 11.7}

TABLE_IV = {6: (128.796, 92.8), 9: (157.554, 90.3), 15: (203.895, 86.5)}  # by users
TABLE_V = {1: (66.486, 96.5), 2: (97.074, 95.0), 3: (115.596, 94.6), 4: (128.796, 92.8)}  # streams
TABLE_VI = {  # by transmit antennas
    16: (55.224, 96.3),
    24: (67.962, 96.7),
    32: (77.502, 96.8),
    40: (82.584, 96.5),
    48: (86.880, 96.9),
    56: (93.546, 96.8),
    64: (99.474, 97.4),
}
TABLE_VII = {  # by site distance in km and shadowing in dB
    (0.4, 4): (261.168, 93.2),
    (0.4, 8): (261.012, 101.5),
    (0.4, 12): (259.386, 113.2),
    (0.6, 4): (167.178, 94.8),
    (0.6, 8): (186.222, 99.1),
    (0.6, 12): (205.962, 109.5),
    (0.8, 4): (108.090, 96.1),
    (0.8, 8): (136.746, 99.2),
    (0.8, 12): (162.756, 107.5),
    (1.0, 4): (73.386, 96.5),
    (1.0, 8): (100.506, 99.1),
    (1.0, 12): (127.536, 105.2),
    (1.2, 4): (52.062, 97.0),
    (1.2, 8): (76.446, 98.8),
    (1.2, 12): (105.948, 103.5),
}
TABLE_VIII_RATES = {  # FastFP and DeepFP by transmit power in dB
    0: (56.7086, 68.4735),
    10: (62.5130, 70.0218),
    20: (66.9725, 70.4233),
    30: (71.3865, 71.4206),
    40: (76.2021, 73.0454),
}
TABLE_VIII = {db: (deep, 100 * deep / fast) for db, (fast, deep) in TABLE_VIII_RATES.items()}
