"""Choices made from sizes alone: regions, orders, contraction trees and their prices."""
